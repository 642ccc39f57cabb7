package route

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"time"
)

// A loop is found in one of two ways. A dial that reaches one of sluice's own listeners is seen at once, by its
// socket's addresses. A relay or NAT hides those, so there the proof is that a probe's CONNECT comes back.

var errLoop = errors.New("a loop: it leads back to sluice itself")

const (
	// echoTime is how long a close gets to pass through a relay.
	echoTime = 50 * time.Millisecond
	// It is worth a probe if neededEchoes closes come back. A round in which other empty connections end counts for nothing.
	neededEchoes  = 3
	maxEchoRounds = 5
)

// Listener is one of sluice's own listeners.
type Listener struct {
	Bound    netip.AddrPort
	Upstream *Brokers
}

// SetListeners says where sluice itself listens. It is called before any dial.
func (b *Brokers) SetListeners(listeners []Listener) { b.listeners = listeners }

// upstreamBehind returns the upstream of the listener that a connection has reached, or nil if that is none of sluice's.
func (b *Brokers) upstreamBehind(conn net.Conn) *Brokers {
	remote := conn.RemoteAddr().(*net.TCPAddr).AddrPort()
	for _, l := range b.listeners {
		if l.Bound.Port() != remote.Port() {
			continue
		}
		bound := bare(l.Bound.Addr())
		reached := bare(remote.Addr())
		if bound == reached || (bound.IsUnspecified() && isLocal(reached)) {
			return l.Upstream
		}
	}
	return nil
}

func bare(ip netip.Addr) netip.Addr { return ip.Unmap().WithZone("") }

// isLocal reports whether an IP address is this machine's.
func isLocal(ip netip.Addr) bool {
	if ip.IsLoopback() {
		return true
	}
	own, _ := net.InterfaceAddrs() // without them, the probe finds the loop
	return slices.ContainsFunc(own, func(a net.Addr) bool {
		network, ok := a.(*net.IPNet)
		return ok && network.IP.Equal(ip.AsSlice())
	})
}

// leadsOnlyBack reports whether a client that is sent to the address must come back to its upstream.
// A chain of listeners that can end at a broker is no loop.
func (a *Address) leadsOnlyBack() bool {
	comesBack := false
	seen := map[*Brokers]bool{}
	for ahead := []*Address{a}; len(ahead) > 0; ahead = ahead[1:] {
		next := ahead[0].leadsTo.Load()
		switch {
		case next == a.brokers:
			comesBack = true
		case next == nil && ahead[0].condition() != down:
			return false
		case next != nil && !seen[next]:
			seen[next] = true
			ahead = append(ahead, next.addresses...)
		}
	}
	return comesBack
}

// isOwnProbe reports whether a client is a probe that this upstream has sent, and if so marks its address as a loop.
func (b *Brokers) isOwnProbe(clientID string) bool {
	for _, a := range b.addresses {
		if _, sent := a.probeIDs.Load(clientID); sent {
			a.probeIDs.Delete(clientID)
			a.observe(func(h *health) { h.probeCameBack = true })
			return true
		}
	}
	return false
}

// NoteEmptyConnection says that a connection to one of this upstream's listeners has ended without a CONNECT.
func (b *Brokers) NoteEmptyConnection() { b.emptyConnections.Add(1) }

// closesComeBack closes conn, and reports whether an empty connection ends at the upstream's own listeners
// each time that sluice closes one to the address. That hints at a loop, and costs a real broker no CONNECT.
func (a *Address) closesComeBack(ctx context.Context, conn net.Conn) bool {
	empty := &a.brokers.emptyConnections
	echoes := 0
	for round := 1; ; round++ {
		atDial := empty.Load()
		sleep(ctx, echoTime)
		atClose := empty.Load()
		_ = conn.Close()
		sleep(ctx, echoTime)
		if atClose == atDial {
			if empty.Load() == atClose {
				return false
			}
			echoes++
		}
		if echoes == neededEchoes || round == maxEchoRounds {
			return echoes == neededEchoes
		}
		var err error
		conn, err = a.connect(ctx)
		if err != nil {
			return false
		}
	}
}
