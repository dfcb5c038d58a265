//go:build unix && !aix && !solaris

package disk

import (
	"errors"
	"os"
	"syscall"
)

// lockDirectory locks an open directory until it is closed. Package flock cannot, as it opens its
// file for creation. On a file system that locks no directories, the marker's lock has to do.
func lockDirectory(dir *os.File) error {
	if err := syscall.Flock(int(dir.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); errors.Is(err, syscall.EWOULDBLOCK) {
		return errInUse
	}
	return nil
}

// unlock gives up the lock that bbolt has taken on a file.
func unlock(file *os.File) { _ = syscall.Flock(int(file.Fd()), syscall.LOCK_UN) }
