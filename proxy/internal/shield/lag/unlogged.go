package lag

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
)

// unlogged counts the messages for which the log had no room. Any delivery that matches no entry is taken for
// one of them, and the rest are judged together, as if all had been sent with the last.
type unlogged struct {
	count, excused int64
	holding        credit.Amount
	first, last    time.Duration // when they were sent
	passed         bool
}

func (u *unlogged) add(sentAt time.Duration, weight int, excused bool) {
	if u.count == 0 || sentAt < u.first {
		u.first = sentAt
	}
	u.last = max(u.last, sentAt)
	u.count++
	u.passed = false
	if excused {
		u.excused++
	}
	if weight > 0 {
		u.holding = u.holding.Plus(credit.Of(1, weight))
	}
}

// take removes one message, and returns its weight.
func (u *unlogged) take() (weight int) {
	if u.holding.Messages > 0 {
		weight = int(u.holding.Bytes / u.holding.Messages)
		u.holding = u.holding.Minus(credit.Of(1, weight))
	}
	u.count--
	if u.count == 0 {
		*u = unlogged{}
	}
	return weight
}

func (u *unlogged) answered(outcome Outcome) {
	switch {
	case u.count == 0:
	case outcome == Refused:
		u.take()
	case outcome == Unknown:
		u.excused++
	}
}

func (u *unlogged) due() int64 {
	if u.passed {
		return 0
	}
	return u.count
}

// mayPrecede reports whether one of them may have been sent before some time, and is still due.
func (u *unlogged) mayPrecede(sentAt time.Duration) bool { return u.due() > 0 && u.first <= sentAt }

// AddUnlogged counts messages that were sent between two times, and that no publisher waits for.
func (l *Log) AddUnlogged(first, last time.Duration, messages int64) {
	if messages == 0 {
		return
	}
	l.unlogged.add(first, 0, false)
	l.unlogged.last = max(l.unlogged.last, last)
	l.unlogged.count += messages - 1
}

// DeliverUnlogged takes a delivery that matches no entry for a message that did not fit in the log, if there is one.
func (l *Log) DeliverUnlogged(now time.Duration) (d Delivery, found bool) {
	u := &l.unlogged
	if u.count == 0 {
		return Delivery{}, false
	}
	d.SentAt = u.first
	l.evidence.delivered(now, u.first)
	d.Weight = u.take()
	return d, true
}

func (l *Log) passUnlogged(before time.Duration) {
	u := &l.unlogged
	if u.count > 0 && u.last < before {
		l.counts.Released += u.holding.Messages
		u.holding = credit.Amount{}
		u.passed = true
	}
}

func (l *Log) missUnlogged(before time.Duration) {
	u := &l.unlogged
	if u.passed && u.last < before {
		l.counts.Missed += max(u.count-u.excused, 0)
		*u = unlogged{}
	}
}
