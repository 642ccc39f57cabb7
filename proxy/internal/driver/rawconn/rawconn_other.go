//go:build !linux

package rawconn

import (
	"context"
	"net"
	"time"
)

// Listen binds a socket whose connections have no TCP keepalive.
func Listen(address string) (net.Listener, error) {
	unprobed := net.ListenConfig{KeepAlive: -1}
	return unprobed.Listen(context.Background(), "tcp", address)
}

// Dial connects to a host and port.
func Dial(ctx context.Context, address string, timeout time.Duration) (net.Conn, error) {
	dialer := net.Dialer{Timeout: timeout}
	return dialer.DialContext(ctx, "tcp", address)
}
