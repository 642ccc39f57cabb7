package rawconn

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Conn is a connected socket that does not block, and has not joined the runtime's poller unless it has been used.
type Conn struct {
	remote netip.AddrPort
	local  netip.AddrPort // not valid until it is known

	mu     sync.Mutex
	fd     int      // negative once it has been closed, released or given to polled
	polled *os.File // nil until it is used
}

// file returns the socket as the runtime's poller has it. It is nil, and its methods fail, once the socket is closed or released.
func (c *Conn) file() *os.File {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.fd >= 0 {
		c.polled = os.NewFile(uintptr(c.fd), "tcp")
		c.fd = -1
	}
	return c.polled
}

// Release hands over the descriptor, unless the socket has been used. The Conn is then as good as closed.
func (c *Conn) Release() (fd int, ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	fd = c.fd
	c.fd = -1
	return fd, fd >= 0
}

// Close implements net.Conn.
func (c *Conn) Close() error {
	fd, unused := c.Release()
	if unused {
		return unix.Close(fd)
	}
	return c.file().Close()
}

func (c *Conn) Read(b []byte) (int, error) {
	n, err := c.file().Read(b)
	return n, asNetError(err)
}

func (c *Conn) Write(b []byte) (int, error) {
	n, err := c.file().Write(b)
	return n, asNetError(err)
}

// asNetError turns a file's error into the one that the net package would give.
func asNetError(err error) error {
	var ofFile *os.PathError
	if !errors.As(err, &ofFile) {
		return err
	}
	cause := ofFile.Err
	if errors.Is(cause, os.ErrClosed) {
		cause = net.ErrClosed
	}
	return &net.OpError{Op: ofFile.Op, Net: "tcp", Err: cause}
}

// CloseWrite half-closes.
func (c *Conn) CloseWrite() error {
	return c.control(func(fd int) error { return unix.Shutdown(fd, unix.SHUT_WR) })
}

// control is Control, except that a socket which has not been used stays out of the runtime's poller.
func (c *Conn) control(f func(fd int) error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.fd >= 0 {
		return f(c.fd)
	}
	return Control(c.polled, f)
}

// SyscallConn implements syscall.Conn.
func (c *Conn) SyscallConn() (syscall.RawConn, error) { return c.file().SyscallConn() }

// SetDeadline implements net.Conn.
func (c *Conn) SetDeadline(t time.Time) error { return c.file().SetDeadline(t) }

// SetReadDeadline implements net.Conn.
func (c *Conn) SetReadDeadline(t time.Time) error { return c.file().SetReadDeadline(t) }

// SetWriteDeadline implements net.Conn.
func (c *Conn) SetWriteDeadline(t time.Time) error { return c.file().SetWriteDeadline(t) }

// RemoteAddr implements net.Conn.
func (c *Conn) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(c.remote) }

// LocalAddr implements net.Conn.
func (c *Conn) LocalAddr() net.Addr {
	local := c.local
	if !local.IsValid() {
		_ = c.control(func(fd int) error { // a closed socket has no address
			local = localAddress(fd)
			return nil
		})
	}
	return net.TCPAddrFromAddrPort(local)
}
