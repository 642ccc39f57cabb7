package rawconn

import (
	"context"
	"net"
	"net/netip"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// Dial connects to a host and port. A name is left to the net package, as resolving it costs more than the rest.
func Dial(ctx context.Context, address string, timeout time.Duration) (net.Conn, error) {
	remote, err := netip.ParseAddrPort(address)
	if err != nil || remote.Addr().Zone() != "" || remote.Addr().IsUnspecified() {
		dialer := net.Dialer{Timeout: timeout}
		return dialer.DialContext(ctx, "tcp", address)
	}
	c := &Conn{remote: netip.AddrPortFrom(remote.Addr().Unmap(), remote.Port())}
	err = c.dial(ctx, timeout)
	if err != nil {
		return nil, &net.OpError{Op: "dial", Net: "tcp", Addr: c.RemoteAddr(), Err: err}
	}
	return c, nil
}

func (c *Conn) dial(ctx context.Context, timeout time.Duration) (err error) {
	target := sockaddrOf(c.remote)
	c.fd, err = unix.Socket(int(target.Family), unix.SOCK_STREAM|socketFlags, 0)
	if err != nil {
		return os.NewSyscallError("socket", err)
	}
	SetOption(c.fd, unix.IPPROTO_TCP, unix.TCP_NODELAY, 1)
	errno := connect(c.fd, &target)
	if errno == unix.EINPROGRESS {
		// A second call says how it stands. A broker on this machine has answered already.
		errno = connect(c.fd, &target)
	}
	if errno == unix.EALREADY {
		err = c.awaitConnect(ctx, timeout, &target)
	} else {
		err = connectError(errno)
	}
	// With nothing listening, a socket that is given the target's own port connects to itself.
	if err == nil && c.remote.Addr().IsLoopback() && c.LocalAddr().(*net.TCPAddr).AddrPort() == c.remote {
		err = connectError(unix.ECONNREFUSED)
	}
	if err != nil {
		_ = c.Close()
	}
	return err
}

func connectError(errno unix.Errno) error {
	if errno == 0 || errno == unix.EISCONN {
		return nil
	}
	return os.NewSyscallError("connect", errno)
}

// awaitConnect waits in the runtime's poller for a broker on another machine. Only there can a link die without
// a word, so only there is TCP keepalive turned on, at the net package's pace.
func (c *Conn) awaitConnect(ctx context.Context, timeout time.Duration, target *sockaddr) error {
	const probeSeconds = 15
	SetOption(c.fd, unix.IPPROTO_TCP, unix.TCP_KEEPIDLE, probeSeconds)
	SetOption(c.fd, unix.IPPROTO_TCP, unix.TCP_KEEPINTVL, probeSeconds)
	SetOption(c.fd, unix.SOL_SOCKET, unix.SO_KEEPALIVE, 1)
	poller, err := c.SyscallConn()
	if err != nil {
		return err
	}
	_ = c.SetWriteDeadline(time.Now().Add(timeout)) // a failure shows in the wait
	stopWatching := context.AfterFunc(ctx, func() { _ = c.SetWriteDeadline(time.Now()) })
	var errno unix.Errno
	err = poller.Write(func(fd uintptr) bool {
		errno = connect(int(fd), target)
		return errno != unix.EALREADY && errno != unix.EINPROGRESS
	})
	cancelled := !stopWatching()
	switch {
	case cancelled:
		return ctx.Err()
	case err != nil:
		return err
	case connectError(errno) != nil:
		return connectError(errno)
	}
	return c.SetWriteDeadline(time.Time{})
}
