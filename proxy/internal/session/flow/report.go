package flow

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow/tally"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

func (f *Flow) counters() *stats.Flow { return &f.env.Counters.Flows[f.to] }

func (f *Flow) countDropped(cause stats.Drop, n int) {
	f.counters().Dropped[cause].Add(int64(n))
	if cause == stats.Unflushed {
		f.unflushed += int32(n)
	}
}

// CountUnflushed counts messages that were dropped because the connection ended.
func (f *Flow) CountUnflushed(n int) { f.countDropped(stats.Unflushed, n) }

// Unflushed is how many of those there have been.
func (f *Flow) Unflushed() int { return int(f.unflushed) }

// gauges is the flow's present part in the gauges. early is how many of the sender's bytes wait for the CONNACK.
func (f *Flow) gauges(early int) tally.Gauges {
	g := tally.Gauges{InFlight: int32(f.window.Used()), HeldBy: f.heldBy, Paused: f.sender.Paused()}
	switch {
	case early > 0:
		g.HeldBytes = uint32(early)
		g.HeldBy = limit.Opening
	case !f.isIdle():
		g.HeldBytes = uint32(f.queue.bytes() + f.tailMemory)
		g.Held = int32(f.queue.count())
	}
	return g
}

// Report brings the counters and gauges up to date. early is how many of the sender's bytes wait for the CONNACK.
func (f *Flow) Report(now time.Duration, early int) {
	f.tally.Flush(f.counters(), now)
	f.tally.Show(f.counters(), f.gauges(early))
}

// ClearGauges takes the flow out of the gauges, until its next Report.
func (f *Flow) ClearGauges() { f.tally.Show(f.counters(), tally.Gauges{}) }

// Describe returns the flow's part of a connection's status. early is as for Report.
func (f *Flow) Describe(now time.Duration, early int) stats.ConnectionFlow {
	g := f.gauges(early)
	c := stats.ConnectionFlow{
		Window: f.window.Size(), InFlight: int(g.InFlight), Held: int(g.Held), HeldBytes: int(g.HeldBytes),
		HeldBy: g.HeldBy, Paused: g.Paused,
	}
	f.tally.Describe(now, &c)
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
	if f.Protected() {
		lag := f.subscriber.Holding()
		c.Protected = true
		c.LagMessages = lag.Messages
		c.LagBytes = lag.Bytes
	}
}
