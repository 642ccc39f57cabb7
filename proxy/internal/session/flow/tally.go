package flow

import (
	"sync/atomic"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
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

	unflushed int // messages that were dropped as the connection ended
}

// mark is the count of messages at one moment.
type mark struct {
	at       time.Duration
	messages int64
}

// gauges is what a flow has added to the gauges.
type gauges struct {
	heldBytes      int
	inFlight, held int32
	heldBy         limit.Limit
	paused         bool
}

func (ty *tally) acked(c *stats.Flow, ackTime time.Duration) {
	if ackTime != ty.ackTime {
		ty.flushAcks(c)
	}
	ty.acks++
	ty.ackTime = ackTime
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
	add(&c.Paused, oneIf(g.paused)-oneIf(was.paused))
	if g.heldBy != was.heldBy {
		add(&c.Waiting[was.heldBy], -oneIf(was.heldBy != limit.None))
		add(&c.Waiting[g.heldBy], oneIf(g.heldBy != limit.None))
	}
}

func add(counter *atomic.Int64, n int64) {
	if n != 0 {
		counter.Add(n)
	}
}

func oneIf(b bool) int64 {
	if b {
		return 1
	}
	return 0
}
