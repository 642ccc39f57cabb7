//go:build unix

package proxy

import "syscall"

// descriptorLimit is how many files the process may have open. It can be changed from outside while sluice runs.
func descriptorLimit() int {
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil {
		return noDescriptorLimit
	}
	return int(min(limit.Cur, noDescriptorLimit))
}
