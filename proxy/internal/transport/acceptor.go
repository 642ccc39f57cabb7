// Package transport turns an accepted socket into a stream of MQTT bytes: the PROXY protocol, TLS and WebSocket.
// It knows nothing of packets.
package transport

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/netip"
	"os"
	"runtime"
	"time"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/internal/certs"
)

// ErrProbe is the error for a peer that closed without saying anything.
var ErrProbe = errors.New("a port probe")

const (
	// handshakeMemory is the cost of a goroutine and its buffers, for a client that sends no more than usualHandshake bytes.
	handshakeMemory = 12 << 10
	usualHandshake  = 6 << 10
)

// Client is a connection, and what its handshakes have shown.
type Client struct {
	Conn          net.Conn
	Early         []byte // read from Conn already
	Source, Local netip.AddrPort
	// CertNames are a verified certificate's common name and then its SANs.
	CertNames []string
	// Certificate is nil if the client has shown none.
	Certificate *Certificate
	// Memory is about what the handshakes cost.
	Memory int
}

// NewClient returns the client of a socket that has just been accepted.
func NewClient(raw net.Conn) Client {
	return Client{Conn: raw, Source: addrPort(raw.RemoteAddr()), Local: addrPort(raw.LocalAddr())}
}

// Acceptor does one listener's handshakes.
type Acceptor struct {
	cfg         config.Listener
	tls         *tls.Config
	revocations *certs.Revocations // nil without a crl_file
	cores       chan struct{}      // has a value for each handshake that is computing
}

// NewAcceptor reads a listener's certificates.
func NewAcceptor(cfg config.Listener) (*Acceptor, error) {
	a := &Acceptor{cfg: cfg, cores: make(chan struct{}, runtime.GOMAXPROCS(0))}
	verifiesClients := cfg.TLS != nil && cfg.TLS.ClientCAFile != ""
	if cfg.UsernameFromCert && !verifiesClients {
		return nil, errors.New("username_from_cert needs a client_ca_file")
	}
	if cfg.TLS == nil {
		return a, nil
	}
	if err := a.loadTLS(cfg.TLS); err != nil {
		return nil, err
	}
	return a, nil
}

// Plain reports whether there is no handshake, so that Open is not needed.
func (a *Acceptor) Plain() bool {
	return a.tls == nil && a.cfg.WebSocket == nil && a.cfg.ProxyProtocol == nil
}

// Memory is about what a socket's handshakes cost, once it has sent some bytes.
func (a *Acceptor) Memory(received int) int {
	if a.Plain() {
		return 0
	}
	return handshakeMemory + 2*max(received-usualHandshake, 0)
}

// Open does the handshakes, until ctx ends. If that fails it closes the client's socket.
// grew is told a handshake's cost when the client's first bytes come, and again if it becomes larger than usual.
func (a *Acceptor) Open(ctx context.Context, c *Client, grew func(memory int)) error {
	raw := c.Conn
	c.Memory = a.Memory(0)
	received := 0
	meter := func(n int) {
		first := received == 0
		received += n
		if memory := a.Memory(received); first || memory > c.Memory {
			c.Memory = memory
			grew(memory)
		}
	}
	stopWatching := context.AfterFunc(ctx, func() { _ = raw.SetDeadline(time.Now()) })
	err := a.handshake(ctx, c, meter)
	interrupted := !stopWatching()
	// A handshake that ended just as ctx did counts as late too, because its socket has the expired deadline.
	if interrupted && (err == nil || errors.Is(err, os.ErrDeadlineExceeded)) {
		err = errors.New("no whole handshake within connect_timeout")
	}
	if err != nil {
		_ = raw.Close()
	}
	return err
}

func (a *Acceptor) handshake(ctx context.Context, c *Client, meter func(n int)) error {
	in := bufio.NewReaderSize(c.Conn, 512)
	if err := a.readProxyHeader(c, in); err != nil {
		return err
	}
	if err := awaitByte(in); err != nil {
		return err
	}
	buffered, _ := in.Peek(in.Buffered())
	early := bytes.Clone(buffered)
	if a.tls == nil && a.cfg.WebSocket == nil {
		c.Early = early
		return nil
	}
	meter(len(early))
	metered := &replay{Conn: c.Conn, early: early, meter: meter}
	defer func() { metered.meter = nil }()
	c.Conn = metered
	if a.tls != nil {
		if err := a.handshakeTLS(ctx, c, early[0]); err != nil {
			return err
		}
	}
	if a.cfg.WebSocket != nil {
		return upgrade(c, a.cfg.WebSocket)
	}
	return nil
}

// awaitByte waits until a byte can be read. It returns ErrProbe if the peer closes first.
func awaitByte(in *bufio.Reader) error {
	_, err := in.Peek(1)
	if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
		return ErrProbe
	}
	return err
}

// mqttConnect is the first byte of a client that expects no handshake.
const mqttConnect = 0x10

func addrPort(a net.Addr) netip.AddrPort {
	tcp, ok := a.(*net.TCPAddr)
	if !ok {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(tcp.AddrPort().Addr().Unmap(), uint16(tcp.Port))
}

// replay is a connection that first returns the bytes which were read ahead while looking for a PROXY header.
type replay struct {
	net.Conn
	early []byte
	meter func(n int) // is told of each read during the handshakes
}

func (r *replay) Read(b []byte) (int, error) {
	if len(r.early) == 0 {
		r.early = nil
		n, err := r.Conn.Read(b)
		if r.meter != nil {
			r.meter(n)
		}
		return n, err
	}
	n := copy(b, r.early)
	r.early = r.early[n:]
	return n, nil
}

// NetConn returns the connection underneath.
func (r *replay) NetConn() net.Conn { return r.Conn }
