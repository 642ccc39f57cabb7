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
	dialTime = 5 * time.Second
	// The pauses between health checks of a broker that is up, and of one that is down.
	healthyPause = 3 * time.Second
	downPause    = time.Second
)

// Address is one broker.
type Address struct {
	pool *Pool
	name string
	*addressState
}

// addressState is what has been found out about an address. It outlasts reloads.
type addressState struct {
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
		conn, err = a.handshake(limited, conn, source, local)
	}
	if err != nil && ctx.Err() == nil {
		a.failures.Add(1)
	}
	return conn, err
}

// connect makes a bare TCP connection, and notes what that says of the broker's health.
func (a *Address) connect(ctx context.Context) (net.Conn, error) {
	dialer := net.Dialer{Timeout: dialTime}
	conn, err := dialer.DialContext(ctx, "tcp", a.name)
	if ctx.Err() == nil && !isLocalShortage(err) {
		a.noteHealth(err)
	}
	return conn, err
}

// isLocalShortage reports whether a dial failed for lack of descriptors or ports, which says nothing of the broker.
func isLocalShortage(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) || errors.Is(err, syscall.EADDRNOTAVAIL)
}

// noteHealth records the outcome of a dial, and logs a change.
func (a *Address) noteHealth(dialErr error) {
	down := dialErr != nil
	wasDown := a.down.Swap(down)
	if down == wasDown {
		return
	}
	if down {
		a.recheckAt.Store(new(time.Time)) // it may come back upgraded, so the next client tries MQTT 5
		a.pool.log.Warn("broker is down", "address", a.name, "error", dialErr.Error())
	} else {
		a.pool.log.Info("broker is up", "address", a.name)
	}
}

// handshake sends the PROXY header and starts TLS, as configured. If that fails it closes conn.
func (a *Address) handshake(ctx context.Context, conn net.Conn, source, local netip.AddrPort) (net.Conn, error) {
	var err error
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
		err = secure.HandshakeContext(ctx)
		stream = secure
	}
	if err != nil {
		_ = conn.Close()
		return nil, fmt.Errorf("%s: %w", a.name, err)
	}
	return stream, nil
}

// checkHealth dials the broker at intervals until ctx ends.
func (a *Address) checkHealth(ctx context.Context) {
	for {
		pause := downPause
		conn, err := a.connect(ctx)
		if err == nil {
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
