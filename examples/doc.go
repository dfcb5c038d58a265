// Package examples holds runnable programs. outage needs no set-up; sender and receiver are
// what to copy for real namespaces.
package examples
