package rawconn

import (
	"encoding/binary"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

// None of these calls can block, so they are made without telling the scheduler, which would resume its monitor thread for them.

const socketFlags = unix.SOCK_NONBLOCK | unix.SOCK_CLOEXEC

// sockaddr has room for an address of either family. Both have the port in the same place.
type sockaddr struct {
	unix.RawSockaddrInet6
	size uint32
}

func emptySockaddr() sockaddr { return sockaddr{size: unix.SizeofSockaddrInet6} }

func sockaddrOf(address netip.AddrPort) sockaddr {
	a := emptySockaddr()
	binary.BigEndian.PutUint16(a.port(), address.Port())
	if address.Addr().Is4() {
		a.Family = unix.AF_INET
		a.inet4().Addr = address.Addr().As4()
	} else {
		a.Family = unix.AF_INET6
		a.Addr = address.Addr().As16()
	}
	return a
}

func (a *sockaddr) port() []byte { return (*[2]byte)(unsafe.Pointer(&a.Port))[:] }

func (a *sockaddr) inet4() *unix.RawSockaddrInet4 { return (*unix.RawSockaddrInet4)(unsafe.Pointer(a)) }

func (a *sockaddr) addrPort() netip.AddrPort {
	ip := netip.AddrFrom16(a.Addr)
	if a.Family == unix.AF_INET {
		ip = netip.AddrFrom4(a.inet4().Addr)
	}
	return netip.AddrPortFrom(ip, binary.BigEndian.Uint16(a.port()))
}

func accept(listener uintptr) (fd int, remote netip.AddrPort, errno unix.Errno) {
	a := emptySockaddr()
	n, _, errno := unix.RawSyscall6(unix.SYS_ACCEPT4, listener, uintptr(unsafe.Pointer(&a)), uintptr(unsafe.Pointer(&a.size)), socketFlags, 0, 0)
	return int(n), a.addrPort(), errno
}

func localAddress(fd int) netip.AddrPort {
	a := emptySockaddr()
	_, _, errno := unix.RawSyscall(unix.SYS_GETSOCKNAME, uintptr(fd), uintptr(unsafe.Pointer(&a)), uintptr(unsafe.Pointer(&a.size)))
	if errno != 0 {
		return netip.AddrPort{}
	}
	return a.addrPort()
}

func connect(fd int, a *sockaddr) unix.Errno {
	_, _, errno := unix.RawSyscall(unix.SYS_CONNECT, uintptr(fd), uintptr(unsafe.Pointer(a)), uintptr(a.size))
	return errno
}

// SetOption sets a socket's option to a number. It ignores errors, which only a socket that has broken gives.
func SetOption(fd, level, option, value int) {
	number := int32(value)
	_, _, _ = unix.RawSyscall6(unix.SYS_SETSOCKOPT, uintptr(fd), uintptr(level), uintptr(option), uintptr(unsafe.Pointer(&number)), unsafe.Sizeof(number), 0)
}
