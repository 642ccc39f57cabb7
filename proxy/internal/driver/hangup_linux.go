package driver

import (
	"net"

	"golang.org/x/sys/unix"
)

// peerHasClosed reports whether a close or a reset has arrived, however much unread data lies before it.
func peerHasClosed(conn net.Conn) (closed bool) {
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		return false
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return false
	}
	_ = raw.Control(func(fd uintptr) { // it fails only for a socket that sluice has closed
		n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}, 0)
		closed = err == nil && n > 0
	})
	return closed
}
