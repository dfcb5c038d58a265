// Package spooling tests the spool through the public API, on a real disk.
package spooling
