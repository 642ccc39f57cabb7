package driver

import (
	"net"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/rawconn"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

// withDescriptor calls f with a socket's descriptor, unless sluice has closed it.
func withDescriptor(conn net.Conn, f func(fd int)) {
	socket, ok := conn.(syscall.Conn)
	if !ok {
		return
	}
	if raw, err := socket.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { f(int(fd)) })
	}
}

// peerHasClosed reports whether a close or a reset has arrived, however much unread data lies before it.
func peerHasClosed(conn net.Conn) (closed bool) {
	withDescriptor(conn, func(fd int) {
		n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}, 0)
		closed = err == nil && n > 0
	})
	return closed
}

// ProbeClient implements Link.
func (c *conn) ProbeClient() {
	if s := c.sides[turn.Client]; s != nil {
		setSlowKeepAlive(int(s.fd))
	}
}

func probeSlowly(conn net.Conn) { withDescriptor(conn, setSlowKeepAlive) }

// setSlowKeepAlive leaves the interval and the count to the system, whose defaults are those of slowKeepAlive.
func setSlowKeepAlive(fd int) {
	rawconn.SetOption(fd, unix.IPPROTO_TCP, unix.TCP_KEEPIDLE, int(slowKeepAlive.Idle.Seconds()))
	rawconn.SetOption(fd, unix.SOL_SOCKET, unix.SO_KEEPALIVE, 1)
}
