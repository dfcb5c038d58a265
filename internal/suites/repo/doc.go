// Package repo holds tests of the repository itself: its docs, and what importing it means.
package repo
