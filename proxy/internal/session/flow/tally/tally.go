// Package tally counts a flow's messages cheaply: for the shared counters once in each event, and by topic in samples.
// It must not know what becomes of a message.
package tally

import (
	"sync/atomic"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

// Tally gathers a flow's figures during an event, so that the shared counters are touched once for a batch.
type Tally struct {
	sent     [3]int32 // by QoS
	acks     int32    // that all took ackTime
	ackTime  time.Duration
	shown    Gauges
	messages int64
	stripped int64
	marks    [2]mark // about two seconds and one second ago
}

// mark is the count of messages at one moment.
type mark struct {
	at       time.Duration
	messages int64
}

// Gauges is what a flow has added to the gauges.
type Gauges struct {
	HeldBytes      uint32
	InFlight, Held int32
	HeldBy         limit.Limit
	Paused         bool
}

// Sent counts a message that has been sent on.
func (ty *Tally) Sent(qos byte) { ty.sent[qos]++ }

// Stripped counts a retransmission that has not.
func (ty *Tally) Stripped(c *stats.Flow) {
	ty.stripped++
	c.Stripped.Add(1)
}

// Acked counts the first answer to a message.
func (ty *Tally) Acked(c *stats.Flow, ackTime time.Duration) {
	if ackTime != ty.ackTime {
		ty.flushAcks(c)
	}
	ty.acks++
	ty.ackTime = ackTime
}

func (ty *Tally) flushAcks(c *stats.Flow) {
	if ty.acks > 0 {
		c.AckTime.Add(ty.ackTime, int64(ty.acks))
		ty.acks = 0
	}
}

// Flush adds what has been gathered to the counters.
func (ty *Tally) Flush(c *stats.Flow, now time.Duration) {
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

// Describe fills in the totals and the rate.
func (ty *Tally) Describe(now time.Duration, c *stats.ConnectionFlow) {
	c.Messages = ty.messages
	c.PerSecond = ty.perSecond(now)
	c.Stripped = ty.stripped
}

func (ty *Tally) perSecond(now time.Duration) float64 {
	if now-ty.marks[1].at >= 2*time.Second {
		return 0
	}
	return float64(ty.messages-ty.marks[0].messages) / max(now-ty.marks[0].at, time.Second).Seconds()
}

// Show replaces the flow's part in the gauges.
func (ty *Tally) Show(c *stats.Flow, g Gauges) {
	was := ty.shown
	if g == was {
		return
	}
	ty.shown = g
	add(&c.InFlight, int64(g.InFlight-was.InFlight))
	add(&c.Held, int64(g.Held-was.Held))
	add(&c.HeldBytes, int64(g.HeldBytes)-int64(was.HeldBytes))
	add(&c.Paused, oneIf(g.Paused)-oneIf(was.Paused))
	if g.HeldBy != was.HeldBy {
		add(&c.Waiting[was.HeldBy], -oneIf(was.HeldBy != limit.None))
		add(&c.Waiting[g.HeldBy], oneIf(g.HeldBy != limit.None))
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
