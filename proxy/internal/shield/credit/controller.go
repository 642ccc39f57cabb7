package credit

import (
	"time"

	"github.com/mqtt-sluice/sluice/quota"
)

// Controller sizes a window from the answers that come back through it.
type Controller interface {
	// SetRange bounds the size. Where the bounds cross, the ceiling wins.
	SetRange(floor, ceiling int)
	// Size is how many credits the window should have now.
	Size() int
	// Observe takes a sample. It may change the size.
	Observe(now time.Duration, s Sample)
}

// Sample is some answers that all took the same time, and the state of the window just before they came.
type Sample struct {
	AckTime time.Duration
	Answers int
	// Credits is how much of the window they held. That is more than their number if they were large.
	Credits float64
	// InFlight is how much of the window was in use, in credits.
	InFlight float64
	// Full says that the window's size was holding traffic back.
	Full bool
	// Overdue says that these answers have not come yet. AckTime is how long they have been owed.
	Overdue bool
}

// Fixed keeps a window at its ceiling.
type Fixed struct{ ceiling int }

// SetRange implements Controller.
func (f *Fixed) SetRange(_, ceiling int) { f.ceiling = ceiling }

// Size implements Controller.
func (f *Fixed) Size() int { return f.ceiling }

// Observe implements Controller.
func (*Fixed) Observe(time.Duration, Sample) {}

// Latency sizes a window so that nine in ten acks come within a target time.
type Latency struct {
	Target   time.Duration
	adaptive quota.Adaptive
}

// NewLatency returns a controller that starts at a size.
func NewLatency(start int, target time.Duration) *Latency {
	l := &Latency{Target: target}
	l.adaptive.SetRange(start, start)
	return l
}

// SetRange implements Controller.
func (l *Latency) SetRange(floor, ceiling int) { l.adaptive.SetRange(floor, ceiling) }

// Size implements Controller.
func (l *Latency) Size() int { return l.adaptive.Size() }

// Observe implements Controller.
func (l *Latency) Observe(now time.Duration, s Sample) {
	slow := 0
	if s.AckTime > l.Target {
		slow = s.Answers
	} else if s.Overdue {
		return // they may yet come in time
	}
	if s.Full {
		l.adaptive.Full()
	}
	l.adaptive.Add(now, s.Answers, slow)
}
