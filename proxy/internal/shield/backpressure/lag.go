package backpressure

import (
	"time"

	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

// lag is how far one subscriber, or one shared subscription's group, is behind. The hub's lock guards it.
type lag struct {
	group   string // empty for a single subscriber
	members []*membership
	stamp   uint64

	sent     credit.Amount // the lag itself
	reserved credit.Amount // for messages that have had their turn here and are not sent yet
	line     credit.Line

	progressAt   time.Duration // when a message was last finished, or the lag last rose from zero
	givenUp      bool
	brokerSilent bool // it was given up for want of an answer to a ping, and not for the subscriber's fault

	// The search for drift.
	checkAt  time.Duration // zero while there is nothing to check
	handled  credit.Amount // since the last check
	idleFor  time.Duration
	suspect  credit.Amount // the part of sent that is older than the idleness
	prover   *membership   // has been asked to ping the broker, so that suspect can be cleared
	proofDue int64         // the number of that ping
	audit    audit
}

// settings are those of the oldest member.
func (l *lag) settings() *Settings { return &l.members[0].subscriber.settings }

func (l *lag) limit() credit.Amount {
	b := l.settings().Policy.Backpressure
	return credit.Amount{Messages: int64(b.Messages), Bytes: b.Bytes}
}

// applyLimit follows a change of the settings, or of the member that they come from.
func (l *lag) applyLimit() {
	l.line.MessageBytes = int(max(l.limit().Bytes/l.limit().Messages, 1))
	l.dispatch()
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
func (l *lag) dispatch() {
	for first := l.next(); first != nil; first = l.next() {
		if l.holds() && !l.hasRoom(first.Size()) {
			return
		}
		granted := l.line.Grant(first, nil)
		l.reserved = l.reserved.Plus(granted)
	}
}

// next returns the waiter whose turn it is, or nil.
func (l *lag) next() *credit.Waiter {
	if l.audit.until != 0 && l.holds() {
		return l.line.FirstLive()
	}
	return l.line.First()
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
