package session

import (
	"fmt"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/reason"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

const (
	pingPacket = "\xc0\x00"
	pongPacket = "\xd0\x00"
)

// Each timer is a moment worked out from the session's state, with zero for never.
// deadline takes the earliest, and expire acts on those that have come.

func (s *Session) deadline(now time.Duration) time.Duration {
	if s.phase == closed {
		return 0
	}
	first := earlier(s.until, earlier(s.budget.stuckAt, earlier(s.ending.rivalUntil, s.ending.lastLookUntil)))
	if s.ending.drainBy != 0 {
		first = earlier(first, s.drainDueAt(now))
	}
	if s.phase < open {
		return first
	}
	for side := range s.flows {
		f := &s.flows[side]
		if (len(f.writing) > 0 || f.heldBy == stats.SlowReader || f.bypassHeldBy == stats.SlowReader) && s.peers[side].unsent == 0 {
			return max(now, 1)
		}
		if f.heldBy == stats.Rate || f.bypassHeldBy == stats.Rate {
			first = earlier(first, f.retryAt)
		}
		if m := f.queue.head(); m != nil {
			first = earlier(first, m.expires)
		}
		first = earlier(first, earlier(s.ackDueAt(f), f.tidyAt()))
	}
	if s.owesPongs() {
		return max(now, 1)
	}
	return earlier(earlier(first, s.flushGivenUpAt()), earlier(s.silentAt(), s.pingAt()))
}

func earlier(a, b time.Duration) time.Duration {
	if a == 0 || b != 0 && b < a {
		return b
	}
	return a
}

func (s *Session) expire(t *turn.Turn) {
	due := func(at time.Duration) bool { return at != 0 && at <= t.Now && s.phase != closed }
	s.noteUnsent(t)
	if due(s.ending.rivalUntil) {
		s.ending.rivalUntil = 0
	}
	if due(s.budget.stuckAt) {
		s.budget.stuckAt = t.Now + stuckTime
		s.host.Stuck()
	}
	if due(s.ending.drainBy) {
		s.drainTimedOut(t)
	}
	if due(s.until) {
		s.phaseTimedOut(t)
	}
	if s.phase < open {
		return
	}
	for side := range s.flows {
		f := &s.flows[side]
		if t.Unsent[side] == 0 {
			s.acknowledgeWritten(t, f)
		}
		if due(f.tidyAt()) {
			f.tidy()
		}
	}
	switch {
	case due(s.ackDueAt(&s.flows[broker])):
		s.giveUpOnBroker(t, fmt.Sprintf("no answer to a message in %v", s.upstream.AckTimeout))
	case due(s.flushGivenUpAt()), due(s.ending.lastLookUntil):
		s.finishClosing(t)
	case due(s.ackDueAt(&s.flows[client])):
		if s.ackTimeoutNoted = !s.enforces(stats.AckTimeout); !s.ackTimeoutNoted {
			s.expel(t, reason.ClientAckTimeout, fmt.Sprintf("no answer to a message in %v", s.policy.ToClient.AckTimeout))
		}
	case due(s.silentAt()):
		s.expel(t, reason.KeepAliveTimeout, fmt.Sprintf("silent for 1.5 times its keep-alive of %d s", s.peers[client].keepAlive))
	}
	if due(s.pingAt()) {
		s.send(t, broker, []byte(pingPacket))
	}
	for ; s.owesPongs(); s.pings-- {
		s.answer(t, client, []byte(pongPacket))
	}
}

// ackDueAt is when the flow's receiver will have left a message unanswered for too long.
// An answer that sluice is not reading is not the receiver's fault.
func (s *Session) ackDueAt(f *flow) time.Duration {
	oldest, p := f.flights.oldest(), &s.peers[f.to]
	if oldest == nil || p.paused {
		return 0
	}
	timeout := s.upstream.AckTimeout
	if f.to == client {
		timeout = f.limits.AckTimeout
	}
	if timeout == 0 || f.to == client && s.ackTimeoutNoted && s.observing() {
		return 0
	}
	return max(oldest.since, p.resumedAt) + timeout
}

// oldestSample is when the broker's most overdue answer began to be owed, or zero.
func (s *Session) oldestSample() time.Duration {
	oldest, b := s.flows[broker].flights.oldest(), &s.peers[broker]
	if oldest == nil || b.paused {
		return 0
	}
	return max(oldest.since, b.resumedAt)
}

// silentAt is when the client will have been silent for one and a half periods [MQTT-3.1.2-22].
func (s *Session) silentAt() time.Duration {
	p := &s.peers[client]
	if p.keepAlive == 0 || p.paused || p.gone {
		return 0
	}
	return p.heard + seconds(p.keepAlive)*3/2
}

// pingAt is when the broker must hear from sluice, whose client may be alive with all its packets held.
func (s *Session) pingAt() time.Duration {
	p := &s.peers[broker]
	if p.keepAlive == 0 || p.deaf {
		return 0
	}
	return p.written + seconds(p.keepAlive)
}

// owesPongs reports whether pings are waiting for answers that sluice is not reading.
func (s *Session) owesPongs() bool {
	return s.pings > 0 && (s.peers[broker].paused || s.peers[broker].deaf && s.phase < parting)
}

func (s *Session) onPing(t *turn.Turn) {
	if b := &s.peers[broker]; b.paused || b.deaf {
		s.answer(t, client, []byte(pongPacket))
		return
	}
	s.pings++
	s.send(t, broker, []byte(pingPacket))
}

// onPong passes the client one answer for each of its pings, and swallows those to sluice's own.
func (s *Session) onPong(t *turn.Turn) {
	if s.pings > 0 {
		s.pings--
		s.send(t, client, []byte(pongPacket))
	}
}
