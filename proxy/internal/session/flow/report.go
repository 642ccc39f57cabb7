package flow

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

func (f *Flow) counters() *stats.Flow { return &f.env.Counters.Flows[f.to] }

func (f *Flow) countDropped(cause stats.Drop, n int) {
	f.counters().Dropped[cause].Add(int64(n))
	if cause == stats.Unflushed {
		f.tally.unflushed += n
	}
}

// CountUnflushed counts messages that were dropped because the connection ended.
func (f *Flow) CountUnflushed(n int) { f.countDropped(stats.Unflushed, n) }

// Unflushed is how many of those there have been.
func (f *Flow) Unflushed() int { return f.tally.unflushed }

// gauges is the flow's present part in the gauges. early is how many of the sender's bytes wait for the CONNACK.
func (f *Flow) gauges(early int) gauges {
	g := gauges{inFlight: int32(f.window.Used()), heldBy: f.heldBy, paused: f.sender.Paused()}
	switch {
	case early > 0:
		g.heldBytes = early
		g.heldBy = limit.Opening
	case !f.isIdle():
		g.heldBytes = f.queue.bytes() + f.tailMemory
		g.held = int32(f.queue.count())
	}
	return g
}

// Report brings the counters and gauges up to date. early is how many of the sender's bytes wait for the CONNACK.
func (f *Flow) Report(now time.Duration, early int) {
	f.tally.flush(f.counters(), now)
	f.tally.show(f.counters(), f.gauges(early))
}

// ClearGauges takes the flow out of the gauges, until its next Report.
func (f *Flow) ClearGauges() { f.tally.show(f.counters(), gauges{}) }

// Describe returns the flow's part of a connection's status. early is as for Report.
func (f *Flow) Describe(now time.Duration, early int) stats.ConnectionFlow {
	g := f.gauges(early)
	c := stats.ConnectionFlow{
		Window: f.window.Size(), InFlight: int(g.inFlight), Held: int(g.held), HeldBytes: g.heldBytes,
		HeldBy: g.heldBy, Paused: g.paused,
		Messages: f.tally.messages, PerSecond: f.tally.perSecond(now), Stripped: f.tally.stripped,
	}
	const recently = 5 * time.Second
	if !f.isIdle() && f.env.Observing() && now-f.observedAt < recently {
		c.WouldBeHeldBy = f.observedBy
	}
	return c
}

// DescribeBackpressure fills in the subscriber that the flow waits for, or the lag of its own receiver.
func (f *Flow) DescribeBackpressure(c *stats.Connection) {
	if f.shared != nil {
		c.WaitsFor = f.shared.WaitsFor()
	}
	if p := f.protection(); p != nil {
		lag := p.Lag()
		c.Protected = true
		c.LagMessages = lag.Messages
		c.LagBytes = lag.Bytes
	}
}
