// Package ordering tests that ordered entities keep their order, and say so when they cannot.
package ordering
