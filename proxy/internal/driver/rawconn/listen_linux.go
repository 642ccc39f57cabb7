package rawconn

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"
)

// listener accepts Conns. Only one goroutine may call Accept.
type listener struct {
	file   *os.File
	poller syscall.RawConn
	addr   net.Addr
	local  netip.AddrPort // of every connection; not valid if it listens on all addresses
	closed atomic.Bool
}

// Listen binds a socket whose connections have no TCP keepalive.
func Listen(address string) (net.Listener, error) {
	var plainTCP net.ListenConfig
	plainTCP.SetMultipathTCP(false) // its sockets cost more to accept, and inherit fewer options
	bound, err := plainTCP.Listen(context.Background(), "tcp", address)
	if err != nil {
		return nil, err
	}
	defer bound.Close()
	fd, err := Duplicate(bound.(*net.TCPListener))
	if err != nil {
		return nil, err
	}
	SetOption(fd, unix.IPPROTO_TCP, unix.TCP_NODELAY, 1) // connections inherit it
	l := &listener{file: os.NewFile(uintptr(fd), "listener"), addr: bound.Addr()}
	if local := l.addr.(*net.TCPAddr).AddrPort(); !local.Addr().IsUnspecified() {
		l.local = local
	}
	l.poller, err = l.file.SyscallConn()
	if err != nil {
		return nil, errors.Join(err, l.file.Close())
	}
	return l, nil
}

// Duplicate returns another descriptor for a socket, which the runtime's poller does not know.
func Duplicate(socket syscall.Conn) (fd int, err error) {
	err = Control(socket, func(own int) (dupErr error) {
		fd, dupErr = unix.FcntlInt(uintptr(own), unix.F_DUPFD_CLOEXEC, 0)
		return os.NewSyscallError("dup", dupErr)
	})
	return fd, err
}

func (l *listener) Accept() (net.Conn, error) {
	c := &Conn{local: l.local}
	var errno unix.Errno
	err := l.poller.Read(func(fd uintptr) bool {
		for {
			c.fd, c.remote, errno = accept(fd)
			if errno != unix.ECONNABORTED && errno != unix.EINTR {
				return errno != unix.EAGAIN
			}
		}
	})
	switch {
	case err != nil && l.closed.Load():
		err = net.ErrClosed
	case err == nil && errno == 0:
		return c, nil
	case err == nil:
		err = os.NewSyscallError("accept4", errno)
	}
	return nil, &net.OpError{Op: "accept", Net: "tcp", Addr: l.addr, Err: err}
}

func (l *listener) Close() error {
	l.closed.Store(true)
	return l.file.Close()
}

func (l *listener) Addr() net.Addr { return l.addr }
