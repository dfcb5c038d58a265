// Package simulation holds a test of the library's promise: several processes send and syphon
// through the real SDK in virtual time, while faults drawn from a seed strike both namespaces.
//
// A seed fixes the schedule of sends, faults and crashes. It does not fix how goroutines
// interleave, so a failing seed may need several runs to fail again.
package simulation
