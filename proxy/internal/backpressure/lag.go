package backpressure

import (
	"time"

	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/credit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

const (
	// checkPeriod is how often a lag above zero is looked at.
	checkPeriod = 60 * time.Millisecond
	// idleTime is how long a subscriber must have had next to nothing before its lag is taken for drift.
	idleTime = 3 * checkPeriod
	// idleTimeBesideOthers takes its place if the subscriber is busy with other topics, behind which the broker may be queuing ours.
	idleTimeBesideOthers = 2 * time.Second
	// "Next to nothing" is one part in idlePart of the limit in a period. It is not nothing at all, or a trickle
	// from a publisher that does not come through sluice would keep the drift from ever being cleared.
	idlePart = 32
)

// lag is how far one subscriber, or one shared subscription's group, is behind. The hub's lock guards it.
type lag struct {
	group   string // empty for a single subscriber
	members []*membership
	stamp   uint64

	sent     credit.Amount // the lag itself
	reserved credit.Amount // for messages that have had their turn here and are not sent yet
	line     credit.Line

	progressAt time.Duration // when a message was last finished, or the lag last rose from zero
	givenUp    bool

	// The search for drift.
	checkAt  time.Duration // zero while there is nothing to check
	handled  credit.Amount // since the last check
	idleFor  time.Duration
	suspect  credit.Amount // the part of sent that is older than the idleness
	prover   *membership   // has been asked to ping the broker, so that suspect can be cleared
	proofDue int64         // the number of that ping
}

// settings are those of the oldest member.
func (l *lag) settings() *Settings { return &l.members[0].subscriber.settings }

func (l *lag) limit() credit.Amount {
	b := l.settings().Policy.Backpressure
	return credit.Amount{Messages: int64(b.Messages), Bytes: b.Bytes}
}

// holds reports whether publishers wait for this lag at all.
func (l *lag) holds() bool {
	return len(l.members) > 0 && !l.givenUp && l.settings().Policy.Mode != policy.Observe
}

func (l *lag) hasRoom(size int) bool { return l.limit().Admits(l.sent.Plus(l.reserved), size) }

// admits reports whether a message may pass without waiting here.
//
// One that has just had its turn at another lag may overshoot a little, and pass those in line. It gives up that
// turn if it has to wait here, so without this two full lags could send it back and forth for ever.
func (l *lag) admits(size int, hadTurn bool) bool {
	switch {
	case !l.holds():
		return true
	case hadTurn:
		most := l.limit().Plus(l.limit().Part(8))
		used := l.sent.Plus(l.reserved)
		// Grants alone never take a lag beyond this, so only a message that has really passed can make it wait again.
		return used.Messages <= 1 || (used.Messages <= most.Messages && used.Bytes <= most.Bytes)
	}
	return l.line.Len() == 0 && l.hasRoom(size)
}

// dispatch grants all the room that there is to those that wait.
func (l *lag) dispatch(awake *credit.Waiter) {
	for first := l.line.First(); first != nil; first = l.line.First() {
		if l.holds() && !l.hasRoom(first.Size()) {
			return
		}
		granted := l.line.Grant(awake)
		l.reserved = l.reserved.Plus(granted)
	}
}

// add counts a message that has gone to the broker.
func (l *lag) add(now time.Duration, size int) {
	if l.sent.Messages == 0 {
		l.progressAt = now
	}
	l.sent = l.sent.Plus(credit.Of(1, size))
	if l.checkAt == 0 {
		l.checkAt = now + checkPeriod
		for _, m := range l.members {
			m.subscriber.wake() // to set its timer, as no delivery may ever come
		}
	}
}

// finish takes messages off the lag.
func (l *lag) finish(a credit.Amount) {
	l.sent = minusToZero(l.sent, a)
	l.suspect = minusToZero(l.suspect, a)
}

// minusToZero subtracts without going below zero. No messages have no bytes, whatever the sizes on either side of the broker were.
func minusToZero(a, b credit.Amount) credit.Amount {
	rest := a.Minus(b)
	if rest.Messages <= 0 {
		return credit.Amount{}
	}
	rest.Bytes = max(rest.Bytes, 0)
	return rest
}

// check is run every checkPeriod, by whichever member comes first. It reports whether it has given the subscriber up.
func (l *lag) check(now time.Duration, by *membership) (gaveUp bool) {
	busy, busyWithOthers := l.activity()
	trickle := l.limit().Part(idlePart).Plus(credit.Of(1, 0))
	idle := !busy && l.handled.Messages <= trickle.Messages && l.handled.Bytes <= trickle.Bytes
	l.handled = credit.Amount{}
	if l.sent.Messages == 0 {
		l.checkAt = 0
		l.resetIdleness()
		return false
	}
	l.checkAt = now + checkPeriod

	needed := idleTime
	if busyWithOthers {
		needed = idleTimeBesideOthers
	}
	switch {
	case !idle:
		l.resetIdleness()
	case l.idleFor == 0:
		l.suspect = l.sent
		l.idleFor = checkPeriod
	default:
		l.idleFor += checkPeriod
	}
	// A frozen broker delivers nothing either, so the lag stands until it has answered a ping.
	if l.idleFor >= needed && l.prover == nil {
		l.prover = by
		l.proofDue = by.subscriber.lastPing + 1
		by.subscriber.pingAt = now
	}

	gaveUp = !l.givenUp && now >= l.progressAt+l.settings().Policy.Backpressure.GiveUpAfter
	if gaveUp {
		l.givenUp = true
	}
	return gaveUp
}

func (l *lag) activity() (busy, busyWithOthers bool) {
	for _, m := range l.members {
		busy = busy || m.busy
		busyWithOthers = busyWithOthers || m.busyWithOthers
	}
	return busy, busyWithOthers
}

func (l *lag) resetIdleness() {
	l.idleFor = 0
	l.suspect = credit.Amount{}
	l.prover = nil
}

// clearDrift takes off what an idle subscriber will never be sent.
func (l *lag) clearDrift(now time.Duration) {
	l.settings().Counters.LagCleared.Add(l.suspect.Messages)
	l.finish(l.suspect)
	l.progressAt = now
	l.resetIdleness()
}

// name is for people. It is a client's own text, unescaped.
func (l *lag) name() string {
	if l.group != "" || len(l.members) == 0 {
		return l.group
	}
	return l.members[0].subscriber.client.ID
}

func (l *lag) status() stats.Lag {
	p := l.settings().Policy
	return stats.Lag{
		Name:        l.name(),
		Policy:      p.Name,
		Members:     len(l.members),
		Messages:    l.sent.Messages,
		Bytes:       l.sent.Bytes,
		MaxMessages: l.limit().Messages,
		MaxBytes:    l.limit().Bytes,
		Reserved:    l.reserved.Messages,
		Waiting:     l.line.Len(),
		GivenUp:     l.givenUp,
		Observed:    p.Mode == policy.Observe,
	}
}
