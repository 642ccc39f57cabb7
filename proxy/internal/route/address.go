package route

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/mqtt-sluice/sluice/proxy/internal/transport"
)

const (
	dialTime     = 5 * time.Second
	healthyPause = 3 * time.Second
	downPause    = time.Second
)

// Address is one broker.
type Address struct {
	pool *Pool
	name string
	*knowledge
}

// knowledge is what has been found out about an address. It outlasts reloads.
type knowledge struct {
	down      atomic.Bool
	failures  atomic.Int64
	detected  atomic.Uint32             // a codec.Version, or zero
	recheckAt atomic.Pointer[time.Time] // when to try MQTT 5 again
	probes    singleflight.Group
}

func (a *Address) String() string { return a.name }

// Dial connects for a client. The name is resolved each time.
func (a *Address) Dial(ctx context.Context, source, local netip.AddrPort) (net.Conn, error) {
	limited, cancel := context.WithTimeout(ctx, dialTime)
	defer cancel()
	conn, err := a.connect(ctx)
	if err == nil {
		conn, err = a.introduce(limited, conn, source, local)
	}
	if err != nil && ctx.Err() == nil {
		a.failures.Add(1)
	}
	return conn, err
}

// connect makes a bare TCP connection, and notes what that says of the broker's health.
func (a *Address) connect(ctx context.Context) (net.Conn, error) {
	conn, err := (&net.Dialer{Timeout: dialTime}).DialContext(ctx, "tcp", a.name)
	switch ours := errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) || errors.Is(err, syscall.EADDRNOTAVAIL); {
	case ours, ctx.Err() != nil, a.down.Swap(err != nil) == (err != nil):
	case err != nil:
		a.recheckAt.Store(new(time.Time)) // it may come back upgraded
		a.pool.log.Warn("broker is down", "address", a.name, "error", err.Error())
	default:
		a.pool.log.Info("broker is up", "address", a.name)
	}
	return conn, err
}

// introduce sends the PROXY header and starts TLS, as configured. If that fails it closes conn.
func (a *Address) introduce(ctx context.Context, conn net.Conn, source, local netip.AddrPort) (_ net.Conn, err error) {
	if a.pool.cfg.SendProxyProtocol {
		err = transport.WriteProxyHeader(conn, source, local)
	}
	stream := conn
	if err == nil && a.pool.tls != nil {
		settings := a.pool.tls.Clone()
		if settings.ServerName == "" {
			settings.ServerName, _, _ = net.SplitHostPort(a.name)
		}
		secure := tls.Client(conn, settings)
		stream, err = secure, secure.HandshakeContext(ctx)
	}
	if err != nil {
		_ = conn.Close()
		return nil, fmt.Errorf("%s: %w", a.name, err)
	}
	return stream, nil
}

func (a *Address) watch(ctx context.Context) {
	for {
		pause := downPause
		if conn, err := a.connect(ctx); err == nil {
			_ = conn.Close()
			pause = healthyPause
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}
