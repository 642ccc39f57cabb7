package session

import (
	"sync/atomic"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

// tally gathers a flow's figures during an event, so that the shared counters are touched once for a batch.
type tally struct {
	sent     [3]int32 // by QoS
	acks     int32    // that all took ackTime
	ackTime  time.Duration
	shown    gauges
	messages int64
	stripped int64
	marks    [2]mark // about two seconds and one second ago
}

type mark struct {
	at       time.Duration
	messages int64
}

// gauges is what a flow has added to the gauges.
type gauges struct {
	heldBytes      int
	inFlight, held int32
	heldBy         stats.Limit
	paused         bool
}

func (ty *tally) acked(c *stats.Flow, ackTime time.Duration) {
	if ackTime != ty.ackTime {
		ty.flushAcks(c)
	}
	ty.acks, ty.ackTime = ty.acks+1, ackTime
}

func (ty *tally) flushAcks(c *stats.Flow) {
	if ty.acks > 0 {
		c.AckTime.Add(ty.ackTime, int64(ty.acks))
		ty.acks = 0
	}
}

func (ty *tally) flush(c *stats.Flow, now time.Duration) {
	ty.flushAcks(c)
	if ty.sent == [3]int32{} {
		return
	}
	if idle := now - ty.marks[1].at; idle >= 2*time.Second {
		ty.marks = [2]mark{{now - time.Second, ty.messages}, {now, ty.messages}}
	} else if idle >= time.Second {
		ty.marks = [2]mark{ty.marks[1], {now, ty.messages}}
	}
	for qos, n := range ty.sent {
		add(&c.Messages[qos], int64(n))
		ty.messages += int64(n)
	}
	ty.sent = [3]int32{}
}

func (ty *tally) perSecond(now time.Duration) float64 {
	if now-ty.marks[1].at >= 2*time.Second {
		return 0
	}
	return float64(ty.messages-ty.marks[0].messages) / max(now-ty.marks[0].at, time.Second).Seconds()
}

func (ty *tally) show(c *stats.Flow, g gauges) {
	was := ty.shown
	if g == was {
		return
	}
	ty.shown = g
	add(&c.InFlight, int64(g.inFlight-was.inFlight))
	add(&c.Held, int64(g.held-was.held))
	add(&c.HeldBytes, int64(g.heldBytes-was.heldBytes))
	add(&c.Paused, count(g.paused)-count(was.paused))
	if g.heldBy != was.heldBy {
		add(&c.Waiting[was.heldBy], -count(was.heldBy != stats.NoLimit))
		add(&c.Waiting[g.heldBy], count(g.heldBy != stats.NoLimit))
	}
}

func add(counter *atomic.Int64, n int64) {
	if n != 0 {
		counter.Add(n)
	}
}

func count(b bool) int64 {
	if b {
		return 1
	}
	return 0
}

func (s *Session) gauges(f *flow) gauges {
	g := gauges{
		heldBytes: f.queue.bytes(), inFlight: int32(f.window.Used()), held: int32(f.queue.count()),
		heldBy: f.heldBy, paused: s.peers[f.from()].paused,
	}
	if o := s.opening; o != nil && f.to == broker && len(o.early) > 0 {
		g.heldBytes, g.heldBy = len(o.early), stats.Opening
	}
	return g
}

func (s *Session) report(now time.Duration) {
	for side := range s.flows {
		f, c := &s.flows[side], &s.counters.Flows[side]
		f.tally.flush(c, now)
		f.tally.show(c, s.gauges(f))
	}
	s.showConnected(s.phase >= open && !s.peers[client].gone)
}

func (s *Session) showConnected(connected bool) {
	add(&s.counters.Connections, count(connected)-count(s.connected))
	s.connected = connected
}

// withdraw takes the session out of the gauges, until its next report.
func (s *Session) withdraw() {
	for side := range s.flows {
		s.flows[side].tally.show(&s.counters.Flows[side], gauges{})
	}
	s.showConnected(false)
}

func (s *Session) adopt(settings Settings) {
	s.withdraw()
	s.policy, s.upstream, s.counters = settings.Policy, settings.Upstream, settings.Counters
}

// Release returns all that the session has charged or counted. It is the last call, and is sound in any state.
func (s *Session) Release() {
	s.withdraw()
	s.setCharge(0, 0)
}

// Describe fills in the session's part of a connection's status.
func (s *Session) Describe(now time.Duration, c *stats.Connection) {
	switch {
	case s.phase < open:
		c.State = "opening"
	case s.phase == open:
		c.State = "open"
	case s.phase == flushing:
		c.State = "flushing"
	case s.phase == willDelay:
		c.State = "will_delay"
	default:
		c.State = "closing"
	}
	c.ClientProtocol, c.BrokerProtocol = s.peers[client].version.String(), s.peers[broker].version.String()
	for side := range s.flows {
		f := &s.flows[side]
		g := s.gauges(f)
		c.Flows[side] = stats.ConnectionFlow{
			Window: f.window.Size(), InFlight: int(g.inFlight), Held: int(g.held), HeldBytes: g.heldBytes,
			HeldBy: g.heldBy, Paused: g.paused,
			Messages: f.tally.messages, PerSecond: f.tally.perSecond(now), Stripped: f.tally.stripped,
		}
	}
}
