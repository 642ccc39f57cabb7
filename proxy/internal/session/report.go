package session

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

func (s *Session) gauges(f *flow) gauges {
	g := gauges{
		heldBytes: f.queue.bytes() + f.tailMemory,
		inFlight:  int32(f.window.Used()),
		held:      int32(f.queue.count()),
		heldBy:    f.heldBy,
		paused:    f.sender.paused,
	}
	if h := s.handshake; h != nil && f.to == broker && len(h.early) > 0 {
		g.heldBytes = len(h.early)
		g.heldBy = limit.Opening
	}
	return g
}

// report brings the counters and gauges up to date.
func (s *Session) report(now time.Duration) {
	for side := range s.flows {
		f := &s.flows[side]
		f.tally.flush(f.counters(), now)
		f.tally.show(f.counters(), s.gauges(f))
	}
	s.showConnected(s.phase.established() && s.Live())
}

func (s *Session) showConnected(connected bool) {
	add(&s.counters.Connections, oneIf(connected)-oneIf(s.connected))
	s.connected = connected
}

// clearGauges takes the session out of the gauges, until its next report.
func (s *Session) clearGauges() {
	for side := range s.flows {
		f := &s.flows[side]
		f.tally.show(f.counters(), gauges{})
	}
	s.showConnected(false)
}

// Describe fills in the session's part of a connection's status.
func (s *Session) Describe(now time.Duration, c *stats.Connection) {
	c.State = phases[s.phase].state
	c.ClientProtocol = s.peers[client].version.String()
	c.BrokerProtocol = s.peers[broker].version.String()
	if shared := s.flows[broker].shared; shared != nil {
		c.WaitsFor = shared.WaitsFor()
	}
	if p := s.flows[client].protection; p != nil {
		lag := p.Lag()
		c.Protected = true
		c.LagMessages = lag.Messages
		c.LagBytes = lag.Bytes
	}
	for side := range s.flows {
		f := &s.flows[side]
		g := s.gauges(f)
		c.Flows[side] = stats.ConnectionFlow{
			Window: f.window.Size(), InFlight: int(g.inFlight), Held: int(g.held), HeldBytes: g.heldBytes,
			HeldBy: g.heldBy, Paused: g.paused,
			Messages: f.tally.messages, PerSecond: f.tally.perSecond(now), Stripped: f.tally.stripped,
		}
		const recently = 5 * time.Second
		if s.phase.established() && s.observing() && now-f.observedAt < recently {
			c.Flows[side].WouldBeHeldBy = f.observedBy
		}
	}
}
