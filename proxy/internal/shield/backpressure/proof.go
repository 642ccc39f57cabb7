package backpressure

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/shield/account"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
)

// An ack can lie unread at a busy broker while it goes on reading publishers, and its queue overflows all the same.
// So an acknowledged delivery holds until the broker has answered a ping that followed the ack.

const (
	// The broker is pinged once acksPerPing acks, or a quarter of the limit, await proof.
	acksPerPing = 50
	// For a subscriber with a block, it is pinged pingDelay after the first of fewer.
	pingDelay = 50 * time.Millisecond
	// For any other, fewer are taken as read after forgetDelay, so that a quiet device causes no pings.
	forgetDelay = time.Second
)

// traffic is what a subscriber needs only while one of its accounts is active.
type traffic struct {
	// What the present event has done.
	done      account.Work
	hasOthers bool // a delivery came that was due in no account

	written   int64   // bytes of output for the client in earlier events, counted from any point
	unwritten pending // QoS 0, by where it ends in that output

	unproven pending       // acknowledged, by the number of the ping that will prove it
	unpinged credit.Amount // acknowledged since the last ping
	pingAt   time.Duration
	forgetAt time.Duration

	timedPing int64 // the number of the ping that is being timed, or zero
	timedAt   time.Duration

	deadline time.Duration
}

func (s *Subscriber) beginTraffic() {
	if s.traffic == nil {
		s.traffic = new(traffic)
	}
}

func (s *Subscriber) awaitProof(now time.Duration, token Token) {
	tr := s.traffic
	tr.unproven.add(s.lastPing+1, token, 0)
	tr.unpinged = tr.unpinged.Plus(token.holding())
	limit := account.LimitOf(s.block)
	switch {
	case tr.unpinged.Messages >= min(acksPerPing, limit.Messages/4), tr.unpinged.Bytes >= limit.Bytes/4:
		tr.pingAt = now
	case s.block != nil && tr.pingAt == 0:
		tr.pingAt = now + pingDelay
	case s.block == nil && tr.forgetAt == 0:
		tr.forgetAt = now + forgetDelay
	}
}

// PingAt is when the broker should be pinged, or zero.
func (s *Subscriber) PingAt() time.Duration {
	if s.traffic == nil {
		return 0
	}
	return s.traffic.pingAt
}

// Pinged follows every ping to the broker, whoever it is for. Pings are numbered from 1.
func (s *Subscriber) Pinged(now time.Duration, number int64) {
	s.lastPing = number
	tr := s.traffic
	if tr == nil {
		return
	}
	tr.pingAt = 0
	tr.forgetAt = 0
	tr.unpinged = credit.Amount{}
	if tr.timedPing == 0 {
		tr.timedPing = number
		tr.timedAt = now
	}
}

// takeWritten finishes the QoS 0 deliveries that the socket has taken.
func (s *Subscriber) takeWritten(unsent int) {
	tr := s.traffic
	tr.unwritten.takeUpTo(tr.written-int64(unsent), func(b *batch) {
		tr.done.Written += b.messages
		tr.done.WrittenBytes += b.bytes
		s.part(b.part).Handled(int64(b.messages), int64(b.messages))
		s.part(b.part).Finished(b.holding)
	})
}

// takeProven finishes the deliveries whose ack the broker has read, or is taken to have.
func (s *Subscriber) takeProven(now time.Duration, pingsAnswered int64) {
	tr := s.traffic
	proven := pingsAnswered
	if tr.forgetAt != 0 && tr.forgetAt <= now {
		proven = s.lastPing + 1
		tr.forgetAt = 0
		tr.unpinged = credit.Amount{}
	}
	tr.unproven.takeUpTo(proven, func(b *batch) { s.part(b.part).Finished(b.holding) })
}

// timePing returns how long the ping that is being timed has taken, or zero if it has not just been answered.
func (tr *traffic) timePing(now time.Duration, pingsAnswered int64) time.Duration {
	if tr.timedPing == 0 || pingsAnswered < tr.timedPing {
		return 0
	}
	tr.timedPing = 0
	return max(now-tr.timedAt, 1)
}
