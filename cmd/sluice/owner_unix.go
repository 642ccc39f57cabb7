//go:build unix

package main

import (
	"os"
	"syscall"
)

// keepOwner gives a new file the owner and group of the one that it replaces, which the service may need to read it.
func keepOwner(f *os.File, old os.FileInfo) error {
	stat := old.Sys().(*syscall.Stat_t)
	return f.Chown(int(stat.Uid), int(stat.Gid))
}
