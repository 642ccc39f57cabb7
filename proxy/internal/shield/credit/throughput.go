package credit

import (
	"math"
	"time"
)

const (
	// unfeltAckTime is an ack time too short to count as a queue. Nobody feels it, and on loopback anything under it is noise.
	unfeltAckTime = 10 * time.Millisecond

	// These are ratios of the ack time to the baseline. A ratio of 1.25 means that a fifth of what is in flight is queuing.
	growBelow   = 1.15
	aimAt       = 1.25
	shrinkAbove = 1.5

	firstGrowth = 1.25
	fastGrowth  = 2

	// A probe shrinks the window to this part of what the baseline says the broker needs.
	firstProbe = 0.75
	deepProbe  = 0.5
	// Probes cost throughput, so they come at least probePause, and probeRounds ack times, apart.
	probePause  = time.Second
	probeRounds = 16
	// A baseline that has just been raised is probed sooner.
	recheckRounds = 4

	// A shrink that leaves less than this part of the throughput is undone.
	keptThroughput = 0.9
	// A shrink that brings the ack time under this part of the baseline shows that the baseline held a queue.
	baselineFell = 0.85
	// An ack time above this multiple of the one before has risen by more than noise.
	ackTimeRose = 1.25
)

// Throughput looks for the smallest window that gives a broker's full throughput.
//
// It keeps a baseline: the broker's mean ack time without a queue. While the ack time is near the baseline a full
// window grows, and when it is well above, the window shrinks to what would leave a small queue.
//
// Delay alone cannot tell the baseline, so every shrink is an experiment. If it costs throughput, then the delay was
// not a queue: the shrink is undone, and the ack time that it measured becomes the baseline. That is the only way in
// which the baseline rises, so overload cannot make it creep up, and a lucky low one is corrected by the first shrink
// that it causes. A baseline that is too high is found by a probe, which shrinks the window for a moment.
type Throughput struct {
	size           float64 // may be above a ceiling that has fallen, so as to be back when it rises again
	floor, ceiling float64
	rounds         rounds
	baseline       time.Duration
	probeAt        time.Duration
	last           move

	// What was in force before a shrink that is on trial.
	sizeBefore float64
	before     measurement
}

// move is what the controller did after a round.
type move uint8

const (
	held      move = iota
	grew           // and may do so faster next
	sawQueue       // and waits for a second round to confirm it
	triesLess      // and judges that by the next round
)

// NewThroughput returns a controller that starts at a size.
func NewThroughput(start int) *Throughput { return &Throughput{size: float64(start)} }

// NewEagerThroughput is NewThroughput for a start that is more likely too small than too large: its first growth is fast.
func NewEagerThroughput(start int) *Throughput { return &Throughput{size: float64(start), last: grew} }

// SetRange implements Controller.
func (c *Throughput) SetRange(floor, ceiling int) {
	c.floor = float64(floor)
	c.ceiling = float64(ceiling)
	c.size = max(c.size, c.floor)
}

// Size implements Controller.
func (c *Throughput) Size() int { return int(math.Ceil(min(c.size, c.ceiling))) }

// Observe implements Controller.
func (c *Throughput) Observe(now time.Duration, s Sample) {
	if s.Overdue {
		return // a broker that is silent gets no more than the window, whatever its size
	}
	m, ended := c.rounds.add(now, s, c.last != triesLess)
	if !ended {
		return
	}
	size := c.Size()
	m.inFlight = min(m.inFlight, float64(size)) // what live traffic adds is not the window's doing
	if c.last == triesLess {
		c.last = c.judge(now, m)
	} else {
		c.last = c.steer(now, m)
	}
	if c.Size() != size {
		c.rounds.skip(s.InFlight - s.Credits)
	}
}

// steer follows an ordinary round.
func (c *Throughput) steer(now time.Duration, m measurement) move {
	isFirst := c.baseline == 0
	if isFirst || m.ackTime < c.baseline {
		c.baseline = m.ackTime
	}
	ratio := c.ratio(m)
	mayShrink := m.inFlight > c.floor && m.ackTime > time.Duration(shrinkAbove*float64(unfeltAckTime))
	switch {
	case ratio < growBelow && m.full && c.size < c.ceiling:
		factor := firstGrowth
		if c.last == grew || m.ackTime < unfeltAckTime/2 {
			factor = fastGrowth
		}
		c.resize(c.size * factor)
		return grew
	case !mayShrink:
		return held
	case ratio > shrinkAbove && c.last != sawQueue:
		return sawQueue
	case ratio > shrinkAbove:
		return c.tryLess(m, m.inFlight/ratio*aimAt)
	case now >= c.probeAt:
		c.postponeProbe(now, m)
		return c.tryLess(m, m.inFlight/ratio*firstProbe)
	}
	return held
}

// ratio compares a round's ack time with the baseline, which counts as no less than can be felt.
func (c *Throughput) ratio(m measurement) float64 {
	return float64(m.ackTime) / float64(max(c.baseline, unfeltAckTime))
}

func (c *Throughput) tryLess(m measurement, size float64) move {
	c.before = m
	c.sizeBefore = c.size
	c.resize(min(size, m.inFlight))
	return triesLess
}

// judge follows the first round after a shrink.
func (c *Throughput) judge(now time.Duration, m measurement) move {
	if float64(m.ackTime) > ackTimeRose*float64(c.before.ackTime) {
		// No shrink makes a broker slower. It has changed by itself, so this round says nothing of the baseline.
		return sawQueue
	}
	// A window that was not full cost nothing, however little went through it.
	if m.full && m.throughput() < keptThroughput*c.before.throughput() {
		c.postponeProbe(now, m)
		if float64(m.ackTime) > growBelow*float64(c.baseline) {
			c.probeAt = now + recheckRounds*m.ackTime // one round may have misled
		}
		c.baseline = m.ackTime
		needed := c.before.throughput() * m.ackTime.Seconds()
		c.resize(min(needed*aimAt, c.sizeBefore))
		return held
	}
	moreToFind := float64(m.ackTime) < baselineFell*float64(c.baseline) && m.ackTime > 2*unfeltAckTime
	c.baseline = min(c.baseline, m.ackTime)
	if moreToFind && m.inFlight > c.floor {
		return c.tryLess(m, m.inFlight*deepProbe)
	}
	return held
}

func (c *Throughput) postponeProbe(now time.Duration, m measurement) {
	c.probeAt = now + max(probePause, probeRounds*m.ackTime)
}

func (c *Throughput) resize(size float64) { c.size = min(max(size, c.floor), c.ceiling) }
