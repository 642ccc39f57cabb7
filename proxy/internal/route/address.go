package route

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/rawconn"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/tlsconn"
	"github.com/mqtt-sluice/sluice/proxy/internal/transport"
)

const dialTime = 5 * time.Second

// Address is one broker.
type Address struct {
	brokers    *Brokers
	name       string
	leadsTo    atomic.Pointer[Brokers] // the upstream of sluice's own listener, if the last dial reached one
	plainProbe plainProbe
	*addressState
}

// addressState is what has been found out about an address. It outlasts reloads.
type addressState struct {
	traffic  *Traffic
	failures atomic.Int64
	trialDue atomic.Bool // one client may try the address although it is stalled
	probeIDs sync.Map    // the client identifiers of the probes that are under way

	mu     sync.Mutex
	health health

	detected      atomic.Uint32             // a codec.Version, or zero
	recheckAt     atomic.Pointer[time.Time] // when to try MQTT 5 again
	seemsOld      atomic.Bool               // it has closed on one version, and then answered in an older one
	confirmedOld  atomic.Bool               // since then it has closed on a round of probes
	versionProbes singleflight.Group
}

func (a *Address) String() string { return a.name }

// Traffic is where the address's connections report.
func (a *Address) Traffic() *Traffic { return a.traffic }

// Dial connects for a client. The name is resolved each time.
func (a *Address) Dial(ctx context.Context, source, local netip.AddrPort, fields ...transport.ProxyField) (conn net.Conn, err error) {
	if a.currentHealth().probeCameBack {
		err = fmt.Errorf("%s: %w", a.name, errLoop)
	} else {
		conn, err = a.open(ctx, source, local, fields)
	}
	if err != nil && ctx.Err() == nil {
		a.failures.Add(1)
	}
	return conn, err
}

// open makes a connection that is ready for a CONNECT.
func (a *Address) open(ctx context.Context, source, local netip.AddrPort, fields []transport.ProxyField) (net.Conn, error) {
	deadline := time.Now().Add(dialTime)
	conn, err := a.connect(ctx)
	hasHandshake := a.brokers.cfg.SendProxyProtocol || a.brokers.tls != nil
	if err != nil || !hasHandshake {
		return conn, err
	}
	limited, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	return a.handshake(limited, conn, source, local, fields)
}

// connect makes a bare TCP connection, and notes what that says of the address's health.
func (a *Address) connect(ctx context.Context) (net.Conn, error) {
	conn, err := rawconn.Dial(ctx, a.name, dialTime)
	if err != nil {
		if ctx.Err() == nil && !isLocalShortage(err) {
			a.noteUnreachable(err)
		}
		return nil, err
	}
	behind := a.brokers.upstreamBehind(conn)
	a.leadsTo.Store(behind)
	loops := behind != nil && a.leadsOnlyBack()
	a.observe(func(h *health) {
		h.unreachable = false
		h.dialsItself = loops
	})
	if loops {
		_ = conn.Close()
		return nil, fmt.Errorf("%s: %w", a.name, errLoop)
	}
	return conn, nil
}

// isLocalShortage reports whether a dial failed for lack of descriptors or ports, which says nothing of the broker.
func isLocalShortage(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) || errors.Is(err, syscall.EADDRNOTAVAIL)
}

func (a *Address) noteUnreachable(dialErr error) {
	a.observe(func(h *health) {
		if !h.unreachable {
			a.recheckAt.Store(new(time.Time)) // it may come back upgraded, so the next client tries MQTT 5
		}
		h.unreachable = true
		h.hasAnswered = false
	}, "error", dialErr.Error())
}

// handshake sends the PROXY header and starts TLS, as configured. If that fails it closes conn.
func (a *Address) handshake(ctx context.Context, conn net.Conn, source, local netip.AddrPort, fields []transport.ProxyField) (net.Conn, error) {
	if a.brokers.cfg.SendProxyProtocol {
		if err := transport.WriteProxyHeader(conn, source, local, fields); err != nil {
			_ = conn.Close()
			return nil, fmt.Errorf("%s: %w", a.name, err)
		}
	}
	if a.brokers.tls == nil {
		return conn, nil
	}
	secure := tlsconn.Client(conn, a.tlsSettings())
	a.traffic.BeginWait(0) // a frozen broker gets no further than this
	err := secure.HandshakeContext(ctx)
	a.traffic.EndWait(0)
	if err != nil {
		_ = conn.Close()
		return nil, fmt.Errorf("%s: %w", a.name, a.explainTLSFailure(ctx, err))
	}
	return secure, nil
}
