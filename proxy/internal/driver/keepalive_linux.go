package driver

import (
	"golang.org/x/sys/unix"

	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

// ProbeClient implements Link. It ignores errors, as a socket that has broken needs no probe.
func (c *conn) ProbeClient() {
	s := c.sides[turn.Client]
	if s == nil {
		return
	}
	fd := int(s.fd)
	_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_KEEPIDLE, int(slowKeepAlive.Idle.Seconds()))
	_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_KEEPINTVL, int(slowKeepAlive.Interval.Seconds()))
	_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_KEEPCNT, slowKeepAlive.Count)
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_KEEPALIVE, 1)
}
