package session

import (
	"fmt"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// Each timer is a moment worked out from the session's state, with zero for never.
// deadline takes the earliest, and expire acts on those that have come.

func (s *Session) deadline(now time.Duration) time.Duration {
	if s.phase == closed {
		return 0
	}
	first := turn.Earlier(s.phaseDeadline, s.ending.lastReadUntil)
	first = turn.Earlier(first, s.drain.dueAt(now))
	if s.phase.handshaking() {
		return first
	}
	if s.mustAnswerPings() {
		return atOnce(now)
	}
	for _, side := range sides {
		if s.canParse(side) || s.shouldStream(side) || s.exceedsMemoryLimit(side) {
			return atOnce(now)
		}
		first = turn.Earlier(first, s.readOnDueAt(now, side))
	}
	first = turn.Earlier(first, s.claimDueAt(now))
	first = turn.Earlier(first, s.hangUpDueAt())
	first = turn.Earlier(first, s.flows[client].deadline(now))
	first = turn.Earlier(first, s.flows[broker].deadline(now))
	first = turn.Earlier(first, s.flushGivenUpAt())
	first = turn.Earlier(first, s.slowFlushAt())
	first = turn.Earlier(first, s.proofPingAt())
	first = turn.Earlier(first, s.unreadPingAt(client))
	first = turn.Earlier(first, s.unreadPingAt(broker))
	first = turn.Earlier(first, s.peers[client].silentAt())
	return turn.Earlier(first, s.peers[broker].pingAt())
}

// atOnce is a deadline that is due, and cannot be taken for never.
func atOnce(now time.Duration) time.Duration { return max(now, 1) }

func (s *Session) expire(t *turn.Turn) {
	// Any timer may close the session, after which no other is due.
	due := func(at time.Duration) bool { return at != 0 && at <= t.Now && s.phase != closed }
	s.noteUnsent(t)
	if s.drain != nil && due(s.drain.deadline) {
		s.drainTimedOut(t)
	}
	if due(s.phaseDeadline) {
		s.phaseTimedOut(t)
	}
	if !s.phase.established() {
		return
	}
	for side := range s.flows {
		f := &s.flows[side]
		if len(f.writing) > 0 && t.Unsent[side] == 0 {
			f.acknowledgeWritten(t)
		}
		if due(f.leaseDueAt) {
			f.expireLeases(t.Now)
		}
		if due(f.streamLeaseDueAt()) {
			f.endStreamLease()
		}
		if due(f.writeOffAt) {
			f.writeOffPassedOver(t)
		}
		if due(f.windowFullAt) {
			f.onWindowFull()
		}
		if due(f.shrinkAt()) {
			f.shrink()
		}
	}
	switch {
	case due(s.hangUpDueAt()):
		s.closeWithoutFlush(t, reason.BrokerClosed, "")
	case due(s.deadlockedAt(client)):
		s.onDeadlock(t, client)
	case due(s.deadlockedAt(broker)):
		s.onDeadlock(t, broker)
	case due(s.flows[broker].ackDueAt()):
		s.onBrokerAckTimeout(t)
	case due(s.flushGivenUpAt()), due(s.ending.lastReadUntil):
		s.sendDisconnectsAndClose(t)
	case due(s.flows[client].ackDueAt()):
		s.onClientAckTimeout(t)
	case due(s.peers[client].silentAt()):
		detail := fmt.Sprintf("silent for a second more than 1.5 times its keep-alive of %d s", s.peers[client].keepAlive)
		s.disconnectClient(t, reason.KeepAliveTimeout, detail)
	}
	if due(s.slowFlushAt()) {
		s.flows[broker].notify(SlowFlush)
	}
	if due(s.peers[broker].pingAt()) || due(s.unreadPingAt(broker)) {
		s.peers[broker].unreadSince = t.Now
		s.pingBroker(t)
	}
	if due(s.unreadPingAt(client)) {
		s.peers[client].unreadSince = t.Now
		s.peers[client].answer(t, []byte(pingrespPacket))
	}
	s.answerPings(t)
}

func (s *Session) onClientAckTimeout(t *turn.Turn) {
	if s.observing() {
		s.observe(limit.AckTimeout)
		s.flows[client].ackTimeoutObserved = true
		return
	}
	s.disconnectClient(t, reason.ClientAckTimeout, fmt.Sprintf("no answer to a message in its to_client.ack_timeout of %v", s.policy.ToClient.AckTimeout))
}

// phaseTimedOut ends a phase that has had its time, or gives it more while bytes still move.
func (s *Session) phaseTimedOut(t *turn.Turn) {
	switch s.phase {
	case awaitConnect:
		s.refuse(t, reason.ConnectTimeout, "no whole CONNECT within the listener's connect_timeout")
	case awaitConnack:
		s.refuse(t, reason.BrokerUnreachable, "the broker sent no CONNACK within its ack_timeout")
	case awaitRedial:
		s.dial(t, DialAgain)
	case awaitClientClose:
		if s.peers[client].paused { // more of its messages are still to be read
			s.phaseDeadline = t.Now + closeTime
		} else {
			s.peerLeft(t, client, reason.Drain, "")
		}
	case flushing:
		s.sendDisconnectsAndClose(t)
	case willDelay:
		s.shutBroker(t)
	case awaitBrokerClose:
		stillWriting := t.Unsent[broker] > 0 && t.Now < s.flows[broker].activeAt+s.flushTimeout()
		if stillWriting {
			s.phaseDeadline = t.Now + closeTime
		} else {
			s.sendDisconnectsAndClose(t)
		}
	}
}
