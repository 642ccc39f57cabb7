package credit

import (
	"cmp"
	"time"
)

const (
	// A round lasts until a whole window has been answered, and for at least minRound and minAnswers.
	minRound   = 100 * time.Millisecond
	minAnswers = 8
	// minQuickRound takes the place of minRound while the broker answers too quickly to have a queue.
	minQuickRound = 20 * time.Millisecond
	// A broker is stalled if it is silent for stallFactor times its usual ack time, and at least for minStall.
	stallFactor = 4
	minStall    = 250 * time.Millisecond
)

// measurement is how a broker behaved with some number of credits in flight.
type measurement struct {
	inFlight float64
	ackTime  time.Duration // the mean
	full     bool
}

// throughput is in credits a second, by Little's law. Counting answers would do worse:
// a broker that commits in groups gives them all at once, on either side of a round's end.
func (m measurement) throughput() float64 { return m.inFlight / m.ackTime.Seconds() }

// rounds turns samples into one measurement for each round trip of the window.
type rounds struct {
	lastAckTime  time.Duration // of the last measurement
	usualAckTime time.Duration // the shorter of that and the one before, so that one slow round does not make the next long too
	lastAnswer   time.Duration
	toSkip       float64       // credits that were in flight when the size changed
	stallEnded   time.Duration // samples that were sent before this say nothing of the window
	stalled      bool          // there has been a stall since the last measurement
	current      round
}

type round struct {
	began      time.Duration
	answers    int
	credits    float64
	ackTimes   time.Duration // their sum
	peak       float64
	everFull   bool
	everUnfull bool
}

// skip leaves out the answers to what is in flight, which was sent under another size.
func (r *rounds) skip(inFlight float64) {
	r.toSkip = inFlight
	r.current = round{}
}

// add takes a sample, and returns a measurement if that ends a round.
// mayBeQuick lets quick answers end it early. That favours lucky rounds, so a shrink is never judged by such a one.
func (r *rounds) add(now time.Duration, s Sample, mayBeQuick bool) (m measurement, ended bool) {
	r.noteStall(now, s)
	if r.toSkip > 0 {
		r.toSkip -= s.Credits
		return measurement{}, false
	}
	if now-s.AckTime < r.stallEnded {
		return measurement{}, false
	}
	c := &r.current
	if c.answers == 0 {
		c.began = now
	}
	c.answers += s.Answers
	c.credits += s.Credits
	c.ackTimes += s.AckTime * time.Duration(s.Answers)
	c.peak = max(c.peak, s.InFlight)
	c.everFull = c.everFull || s.Full
	c.everUnfull = c.everUnfull || !s.Full

	m, ended = r.finish(now, mayBeQuick)
	if ended {
		r.usualAckTime = min(m.ackTime, cmp.Or(r.lastAckTime, m.ackTime))
		r.lastAckTime = m.ackTime
		r.stalled = false
		r.current = round{}
	}
	return m, ended
}

func (r *rounds) finish(now time.Duration, mayBeQuick bool) (m measurement, ended bool) {
	c := &r.current
	if c.answers < minAnswers {
		return measurement{}, false
	}
	elapsed := now - c.began
	m = measurement{inFlight: c.peak, ackTime: max(c.ackTimes/time.Duration(c.answers), 1), full: c.everFull}
	// When a broker becomes slower, its ack times show all of that only once the whole queue has come through,
	// which may take seconds. While the window is full, the number of its answers shows it at once.
	countable := !c.everUnfull && r.lastAckTime > 0
	farSlower := countable && c.credits < c.peak && elapsed > r.stallTime()
	slower := countable && float64(m.ackTime) > ackTimeRose*float64(r.lastAckTime)
	if farSlower || slower {
		m.ackTime = max(m.ackTime, time.Duration(float64(elapsed)*c.peak/c.credits))
	}
	switch {
	case c.credits < c.peak:
		return m, farSlower
	case mayBeQuick && m.ackTime < unfeltAckTime/2:
		return m, elapsed >= minQuickRound
	}
	return m, elapsed+m.ackTime >= minRound
}

func (r *rounds) stallTime() time.Duration { return max(stallFactor*r.usualAckTime, minStall) }

// noteStall drops a round in which the broker fell silent, as a pause says nothing of its capacity.
// If that happens in every round it is how this broker works, so it is done only once in a row.
func (r *rounds) noteStall(now time.Duration, s Sample) {
	silence := min(now-r.lastAnswer, s.AckTime) // the rest of the time nothing was owed
	r.lastAnswer = now
	if r.lastAckTime > 0 && silence > r.stallTime() && !r.stalled {
		r.stalled = true
		r.stallEnded = now
		r.current = round{}
	}
}
