//go:build !linux

package driver

import "net"

// peerHasClosed cannot tell outside Linux. There a close behind unread data shows when a write to the peer fails.
func peerHasClosed(net.Conn) bool { return false }

func probeSlowly(conn net.Conn) {
	if tcp, ok := conn.(*net.TCPConn); ok {
		_ = tcp.SetKeepAliveConfig(slowKeepAlive) // a socket that has broken needs no probe
	}
}
