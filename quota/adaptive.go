package quota

import (
	"math"
	"time"
)

// AdaptivePeriod is the shortest time between two moves of an Adaptive.
const AdaptivePeriod = 100 * time.Millisecond

// periodSamples is the fewest samples that end a period. Fewer say nothing of the 90th percentile.
const periodSamples = 10

// Adaptive moves a window's size so that nine in ten acks come within a target time.
// It starts at its smallest. It is not safe for concurrent use.
type Adaptive struct {
	size, least, most float64
	// The rest describes the current period.
	began         time.Duration
	samples, slow int
	full          bool // the window was full at some time
}

// SetRange bounds the size. Where the bounds cross, most wins.
func (a *Adaptive) SetRange(least, most int) {
	a.least = float64(least)
	a.most = float64(most)
	a.size = min(max(a.size, a.least), a.most)
}

// Size returns the size.
func (a *Adaptive) Size() int { return int(a.size) }

// Full notes that somebody had to wait for the window.
func (a *Adaptive) Full() { a.full = true }

// Add records samples, of which slow were over the target, and moves the size if that ends a period.
func (a *Adaptive) Add(now time.Duration, samples, slow int) {
	a.samples += samples
	a.slow += slow
	if a.samples < periodSamples || now-a.began < AdaptivePeriod {
		return
	}
	switch {
	case a.slow*10 > a.samples: // the 90th percentile is over the target
		a.size *= 0.9
	case a.full: // a window that never filled gives no evidence that a larger one is safe
		a.size += math.Sqrt(a.size)
	}
	a.size = min(max(a.size, a.least), a.most)
	a.startPeriod(now)
}

func (a *Adaptive) startPeriod(now time.Duration) {
	a.began = now
	a.samples = 0
	a.slow = 0
	a.full = false
}
