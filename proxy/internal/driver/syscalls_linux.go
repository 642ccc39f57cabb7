package driver

import (
	"errors"
	"net"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/rawconn"
)

// None of a loop's calls can block, so they are made without telling the scheduler, which would cost more than some of them.

func pollNow(epoll int, events []unix.EpollEvent) int {
	n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(epoll), uintptr(unsafe.Pointer(&events[0])), uintptr(len(events)), 0, 0, 0)
	if errno != 0 {
		return 0
	}
	return int(n)
}

func receive(fd int32, b []byte) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, uintptr(fd), uintptr(unsafe.Pointer(&b[0])), uintptr(len(b)), 0, 0, 0)
	return int(n), errno
}

func send(fd int32, b []byte, more bool) (int, unix.Errno) {
	flags := uintptr(unix.MSG_NOSIGNAL)
	if more {
		flags |= unix.MSG_MORE
	}
	n, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(fd), uintptr(unsafe.Pointer(&b[0])), uintptr(len(b)), flags, 0, 0)
	return int(n), errno
}

func watch(epoll int, interest *unix.EpollEvent) unix.Errno {
	_, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_CTL, uintptr(epoll), unix.EPOLL_CTL_ADD, uintptr(interest.Fd), uintptr(unsafe.Pointer(interest)), 0, 0)
	return errno
}

// shutdown half-closes. A failure shows in the next read.
func shutdown(fd int32) { _, _, _ = unix.RawSyscall(unix.SYS_SHUTDOWN, uintptr(fd), unix.SHUT_WR, 0) }

// closeSocket cannot block, as no socket has SO_LINGER.
func closeSocket(fd int32) { _, _, _ = unix.RawSyscall(unix.SYS_CLOSE, uintptr(fd), 0, 0) }

// resumeRuntimeMonitor makes one system call that the scheduler is told of. That resumes the runtime's monitor
// thread, which polls for other goroutines' sockets.
func resumeRuntimeMonitor() { _, _, _ = unix.Syscall(unix.SYS_GETPID, 0, 0, 0) }

// detach takes a socket away from the runtime's poller. If it fails, conn is as it was.
func detach(conn net.Conn) (fd int, err error) {
	if raw, ok := conn.(*rawconn.Conn); ok {
		if fd, unused := raw.Release(); unused {
			return fd, nil
		}
	}
	socket, ok := conn.(syscall.Conn)
	if !ok {
		return 0, errors.New("not a TCP socket")
	}
	fd, err = rawconn.Duplicate(socket)
	if err != nil {
		return 0, err
	}
	_ = conn.Close()
	return fd, nil
}
