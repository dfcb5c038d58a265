// Package examples holds runnable programs. outage needs no set-up. sender and receiver are what
// to copy for real namespaces, and local serves a pair of fake ones to try them on.
package examples
