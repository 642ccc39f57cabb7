package backpressure

import (
	"time"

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
	written   int64   // bytes of output for the client in earlier events, counted from any point
	unwritten pending // QoS 0, by where it ends in that output

	unproven pending       // acknowledged, by the number of the ping that will prove it
	unpinged credit.Amount // acknowledged since the last ping
	pingAt   time.Duration
	forgetAt time.Duration

	timedPing int64 // the number of the ping that is being timed, or zero
	timedAt   time.Duration
	pingTook  time.Duration // if it was answered in this event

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
	limit := automaticLimit
	if s.block != nil {
		limit = credit.Amount{Messages: int64(s.block.Messages), Bytes: s.block.Bytes}
	}
	switch {
	case tr.unpinged.Messages >= min(acksPerPing, limit.Messages/4), tr.unpinged.Bytes >= limit.Bytes/4:
		tr.pingAt = now
	case s.block != nil && tr.pingAt == 0:
		tr.pingAt = now + pingDelay
	case s.block == nil && tr.forgetAt == 0:
		tr.forgetAt = now + forgetDelay
	}
}

// askForPing has the broker pinged at once, and returns the number that the ping will have.
func (s *Subscriber) askForPing(now time.Duration) int64 {
	s.traffic.pingAt = now
	return s.lastPing + 1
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

// takeFinished finishes the deliveries that the socket has taken, and those whose ack is proven.
func (s *Subscriber) takeFinished(now time.Duration, p Progress) {
	tr := s.traffic
	tr.unwritten.takeUpTo(tr.written-int64(p.Unsent), func(b *batch) {
		s.done.written += b.messages
		s.done.writtenBytes += b.bytes
		if sh := s.shareOf(b.part); sh != nil {
			sh.handled += int64(b.messages)
			sh.delivered += int64(b.messages)
			sh.finished = sh.finished.Plus(b.holding)
		}
	})
	proven := p.PingsAnswered
	if tr.forgetAt != 0 && tr.forgetAt <= now {
		proven = s.lastPing + 1
		tr.forgetAt = 0
		tr.unpinged = credit.Amount{}
	}
	tr.unproven.takeUpTo(proven, func(b *batch) {
		if sh := s.shareOf(b.part); sh != nil {
			sh.finished = sh.finished.Plus(b.holding)
		}
	})
	if tr.timedPing != 0 && p.PingsAnswered >= tr.timedPing {
		tr.pingTook = max(now-tr.timedAt, 1)
		tr.timedPing = 0
	}
}
