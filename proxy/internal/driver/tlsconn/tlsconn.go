// Package tlsconn lets an event loop run crypto/tls. A connection does its handshake on a goroutine, over a socket that blocks.
// After that it can be cut loose from the socket, and then only turns records into plain bytes and back.
// All cryptography is crypto/tls's. The package knows nothing of MQTT.
package tlsconn

import (
	"crypto/tls"
	"errors"
	"net"
	"slices"
	"time"
)

// MaxRecord is more than the largest record, so it bounds what one Open can return beyond the size of its input.
const MaxRecord = 20 << 10

// Conn is a TLS connection. Until Unblock it is an ordinary net.Conn.
type Conn struct {
	*tls.Conn
	under underlay
}

// Server returns the server's end of a connection, before its handshake.
func Server(raw net.Conn, config *tls.Config) *Conn {
	c := &Conn{under: underlay{Conn: raw}}
	c.Conn = tls.Server(&c.under, config)
	return c
}

// Client returns the client's end of a connection, before its handshake.
func Client(raw net.Conn, config *tls.Config) *Conn {
	c := &Conn{under: underlay{Conn: raw}}
	c.Conn = tls.Client(&c.under, config)
	return c
}

// Workspace is the buffers that all connections of one goroutine have in common. Each call may overwrite what an earlier one returned.
type Workspace struct {
	incoming []byte // records that have yet to be handed to crypto/tls
	outgoing []byte // records that it has written
	plain    []byte
	lent     []byte
}

// Unblock cuts a connection loose from its socket, once the handshake is done. From then on only Open, Seal
// and CloseNotify may be called, and only from the goroutine that has the workspace.
// The handshake may have read ahead, so the first Open must not wait for the socket.
func (c *Conn) Unblock(w *Workspace) { c.under = underlay{workspace: w} }

// Open takes the next bytes from the socket, cut anywhere. It returns the plain bytes of the records that are now whole, and
// any records that must be sent in reply. The error is io.EOF at the peer's close_notify, and any error is the last.
func (c *Conn) Open(records []byte) (plain, reply []byte, err error) {
	w := c.under.workspace
	w.incoming = records
	w.outgoing = w.outgoing[:0]
	plain = w.plain[:0]
	buffers := buffersOf(c.Conn)
	lent := buffers.lend(w)
	for more := true; more && err == nil; {
		plain = slices.Grow(plain, MaxRecord)
		var n int
		n, err = c.Read(plain[len(plain):cap(plain)])
		plain = plain[:len(plain)+n]
		more = len(w.incoming) > 0 || buffers.mayHoldRecord()
	}
	buffers.release(lent)
	w.plain = plain
	if errors.Is(err, wouldBlock{}) {
		err = nil
	}
	if err == nil && buffers.handshakeBytes() > MaxRecord {
		err = errors.New("TLS: a handshake message is too large for an established connection")
	}
	return plain, w.outgoing, err
}

// Seal returns the records for some plain bytes.
func (c *Conn) Seal(plain []byte) (records []byte, err error) {
	w := c.under.workspace
	w.outgoing = w.outgoing[:0]
	_, err = c.Write(plain)
	return w.outgoing, err
}

// CloseNotify returns the record that says that no more will follow.
func (c *Conn) CloseNotify() []byte {
	w := c.under.workspace
	w.outgoing = w.outgoing[:0]
	_ = c.CloseWrite() // a connection that has failed has nothing to say
	return w.outgoing
}

// underlay is what crypto/tls reads and writes: first the socket, and then the workspace.
type underlay struct {
	net.Conn
	workspace *Workspace
}

// wouldBlock is a temporary error, after which crypto/tls goes on where it was.
type wouldBlock struct{}

func (wouldBlock) Error() string   { return "no more has arrived" }
func (wouldBlock) Timeout() bool   { return true }
func (wouldBlock) Temporary() bool { return true }

func (u *underlay) Read(b []byte) (int, error) {
	w := u.workspace
	switch {
	case w == nil:
		return u.Conn.Read(b)
	case len(w.incoming) == 0:
		return 0, wouldBlock{}
	}
	n := copy(b, w.incoming)
	w.incoming = w.incoming[n:]
	return n, nil
}

func (u *underlay) Write(b []byte) (int, error) {
	w := u.workspace
	if w == nil {
		return u.Conn.Write(b)
	}
	w.outgoing = append(w.outgoing, b...)
	return len(b), nil
}

func (u *underlay) SetWriteDeadline(t time.Time) error {
	if u.workspace != nil {
		return nil
	}
	return u.Conn.SetWriteDeadline(t)
}

// NetConn returns the connection underneath.
func (u *underlay) NetConn() net.Conn { return u.Conn }
