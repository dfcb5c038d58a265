// Package bench measures pairedns beside the plain SDK. docs/performance.md has the figures.
package bench
