//go:build !unix || aix || solaris

package disk

import "os"

// lockDirectory does nothing on these systems. Windows needs no more than the marker's lock, as it
// lets nobody remove a file that is open.
func lockDirectory(*os.File) error { return nil }

// unlock does nothing, since closing a file gives up its locks on these systems.
func unlock(*os.File) {}
