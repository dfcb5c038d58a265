// Package live holds the tests that can be run against two real namespaces or two emulators, and
// that otherwise run against the fake broker. docs/live-tests.md tells how.
package live
