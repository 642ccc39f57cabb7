package session

import (
	"fmt"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/handshake"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/notice"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// Each timer is a moment worked out from the session's state, with zero for never.
// deadline takes the earliest, and expire acts on those that have come.

// deadline is the earliest timer of an established session.
func (s *Session) deadline(now time.Duration) time.Duration {
	if s.pings.mustAnswer(s.phase) {
		return turn.AtOnce(now)
	}
	first := turn.Earlier(s.phaseDeadline, s.ending.lastReadUntil)
	first = turn.Earlier(first, s.drain.dueAt(now))
	first = turn.Earlier(first, s.intake.Deadline(now))
	for _, to := range turn.Sides {
		first = turn.Earlier(first, s.flows[to].Deadline(now))
		first = turn.Earlier(first, s.shrinkAt(to))
		first = turn.Earlier(first, unreadPingAt(&s.flows[to]))
	}
	first = turn.Earlier(first, s.flushGivenUpAt())
	first = turn.Earlier(first, s.slowFlushAt())
	first = turn.Earlier(first, s.pings.proofAt())
	first = turn.Earlier(first, s.env.Peers[client].SilentAt())
	return turn.Earlier(first, s.env.Peers[broker].PingAt())
}

// shrinkAt is when a quiet flow frees its tables, or zero.
func (s *Session) shrinkAt(to turn.Side) time.Duration {
	if to == broker && s.intake.ClientIsMidway() {
		return 0
	}
	return s.flows[to].ShrinkAt()
}

func (s *Session) expire(t *turn.Turn) {
	// Any timer may close the session, after which no other is due.
	due := func(at time.Duration) bool { return at != 0 && at <= t.Now && s.phase != closed }
	s.flows[client].NoteUnsent(t)
	s.flows[broker].NoteUnsent(t)
	if s.drain != nil && due(s.drain.deadline) {
		s.drainTimedOut(t)
	}
	if due(s.phaseDeadline) {
		s.phaseTimedOut(t)
	}
	if !s.phase.established() {
		return
	}
	for _, to := range turn.Sides {
		s.flows[to].Expire(t)
		if due(s.shrinkAt(to)) {
			s.flows[to].Shrink()
		}
	}
	switch {
	case due(s.intake.HangUpDueAt()):
		s.closeWithoutFlush(t, reason.BrokerClosed, "")
	case due(s.intake.DeadlockedAt(client)):
		s.closeWithoutFlush(t, reason.MemoryLimit, s.intake.ExplainDeadlock(client))
	case due(s.intake.DeadlockedAt(broker)):
		s.closeWithoutFlush(t, reason.MemoryLimit, s.intake.ExplainDeadlock(broker))
	case due(s.flows[broker].AckDueAt()):
		s.onBrokerAckTimeout(t)
	case due(s.flushGivenUpAt()), due(s.ending.lastReadUntil):
		s.sendDisconnectsAndClose(t)
	case due(s.flows[client].AckDueAt()):
		s.onClientAckTimeout(t)
	case due(s.env.Peers[client].SilentAt()):
		detail := fmt.Sprintf("silent for a second more than 1.5 times its keep-alive of %d s", s.env.Peers[client].KeepAlive)
		s.disconnectClient(t, reason.KeepAliveTimeout, detail)
	}
	if due(s.slowFlushAt()) {
		s.flows[broker].Notify(notice.SlowFlush)
	}
	if due(s.env.Peers[broker].PingAt()) || due(unreadPingAt(&s.flows[client])) {
		s.env.Peers[broker].NoteUnreadPing(t.Now)
		s.pings.sendOwn(t)
	}
	if due(unreadPingAt(&s.flows[broker])) {
		s.env.Peers[client].NoteUnreadPing(t.Now)
		s.pings.answerClient(t)
	}
	s.pings.answerOwed(t, s.phase)
}

func (s *Session) onClientAckTimeout(t *turn.Turn) {
	if s.env.Observing() {
		s.flows[client].ObserveAckTimeout()
		return
	}
	s.disconnectClient(t, reason.ClientAckTimeout, fmt.Sprintf("no answer to a message in its to_client.ack_timeout of %v", s.env.Policy.ToClient.AckTimeout))
}

// phaseTimedOut ends a phase that has had its time, or gives it more while bytes still move.
func (s *Session) phaseTimedOut(t *turn.Turn) {
	switch s.phase {
	case awaitConnect:
		s.refuse(t, reason.ConnectTimeout, "no whole CONNECT within the listener's connect_timeout")
	case awaitConnack:
		s.refuse(t, reason.BrokerUnreachable, "the broker sent no CONNACK within its ack_timeout")
	case awaitRedial:
		s.dial(t, handshake.DialAgain)
	case awaitClientClose:
		if s.env.Peers[client].Paused() { // more of its messages are still to be read
			s.phaseDeadline = t.Now + closeTime
		} else {
			s.peerLeft(t, client, reason.Drain, "")
		}
	case flushing:
		s.sendDisconnectsAndClose(t)
	case willDelay:
		s.shutBroker(t)
	case awaitBrokerClose:
		stillWriting := t.Unsent[broker] > 0 && t.Now < s.flows[broker].ActiveAt()+s.env.FlushTimeout()
		if stillWriting {
			s.phaseDeadline = t.Now + closeTime
		} else {
			s.sendDisconnectsAndClose(t)
		}
	}
}
