package proxy

import (
	"context"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/admission/unaccepted"
)

const (
	spareDescriptors = 4
	adminRetryPause  = 20 * time.Millisecond
)

// adminListener keeps the admin port answering when sockets or descriptors run short. Its sockets have a lobby
// of their own, which sheds the one that has gone longest without an answer. It also holds a few descriptors
// in reserve, for a limit that is lowered below what clients already use.
type adminListener struct {
	net.Listener
	lobby  *unaccepted.Lobby
	open   context.Context
	cancel context.CancelFunc

	mu     sync.Mutex
	spares []*os.File
}

// guardAdmin wraps the admin port's socket.
func guardAdmin(port net.Listener) net.Listener {
	l := &adminListener{Listener: port, lobby: unaccepted.NewLobby(adminBounds)}
	l.open, l.cancel = context.WithCancel(context.Background())
	l.takeSpares()
	return l
}

func adminBounds() unaccepted.Bounds {
	sockets := adminSockets(descriptorLimit()) - spareDescriptors
	return unaccepted.Bounds{Connections: sockets, Places: sockets}
}

// Accept implements net.Listener.
func (l *adminListener) Accept() (net.Conn, error) {
	for {
		l.lobby.AwaitRoom(l.open, 0, func(unaccepted.Shortage) {})
		conn, err := l.Listener.Accept()
		if err == nil {
			return l.add(conn), nil
		}
		if !isOutOfDescriptors(err) {
			return nil, err
		}
		l.freeDescriptor()
	}
}

func (l *adminListener) add(conn net.Conn) net.Conn {
	c := &adminConn{Conn: conn, listener: l, place: l.lobby.Add(netip.Addr{}, 0)}
	c.place.OnShed(func(unaccepted.Shortage) { _ = c.Close() })
	return c
}

// freeDescriptor closes a spare descriptor or else an old socket. If there is neither, it pauses.
func (l *adminListener) freeDescriptor() {
	freed := l.closeSpare()
	if !freed {
		freed = l.lobby.ShedOldest()
	}
	if !freed {
		time.Sleep(adminRetryPause)
	}
}

func (l *adminListener) takeSpares() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for len(l.spares) < spareDescriptors && l.open.Err() == nil {
		spare, err := os.Open(os.DevNull)
		if err != nil {
			return
		}
		l.spares = append(l.spares, spare)
	}
}

// closeSpare reports whether there was one.
func (l *adminListener) closeSpare() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.spares) == 0 {
		return false
	}
	_ = l.spares[0].Close()
	l.spares = l.spares[1:]
	return true
}

// Close implements net.Listener.
func (l *adminListener) Close() error {
	l.cancel()
	for range spareDescriptors {
		l.closeSpare()
	}
	return l.Listener.Close()
}

// adminConn is a socket of the admin port.
type adminConn struct {
	net.Conn
	listener *adminListener
	place    *unaccepted.Socket
	removed  sync.Once
}

func (c *adminConn) Write(b []byte) (int, error) {
	c.place.Renew()
	return c.Conn.Write(b)
}

func (c *adminConn) Close() error {
	err := c.Conn.Close()
	c.removed.Do(func() {
		c.place.Remove()
		c.listener.takeSpares()
	})
	return err
}
