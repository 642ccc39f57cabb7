package driver

import (
	"net"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/rawconn"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

// peerHasClosed reports whether a close or a reset has arrived, however much unread data lies before it.
func peerHasClosed(conn net.Conn) (closed bool) {
	socket, ok := conn.(syscall.Conn)
	if !ok {
		return false
	}
	err := rawconn.Control(socket, func(fd int) error {
		n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}, 0)
		closed = n > 0
		return err
	})
	return err == nil && closed
}

// ProbeClient implements Link.
func (c *conn) ProbeClient() {
	if s := c.sides[turn.Client]; s != nil {
		setSlowKeepAlive(int(s.fd))
	}
}

func probeSlowly(conn net.Conn) {
	if socket, ok := conn.(syscall.Conn); ok {
		_ = rawconn.Control(socket, func(fd int) error { // a closed socket needs no probe
			setSlowKeepAlive(fd)
			return nil
		})
	}
}

// setSlowKeepAlive leaves the interval and the count to the system, whose defaults are those of slowKeepAlive.
func setSlowKeepAlive(fd int) {
	rawconn.SetOption(fd, unix.IPPROTO_TCP, unix.TCP_KEEPIDLE, int(slowKeepAlive.Idle.Seconds()))
	rawconn.SetOption(fd, unix.SOL_SOCKET, unix.SO_KEEPALIVE, 1)
}
