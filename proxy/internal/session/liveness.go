package session

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

// oldBytesTime is how long after a pause a broker's bytes may still be old ones out of the sockets' buffers.
const oldBytesTime = time.Second

// BrokerOwes reports whether the broker has something to answer on this connection, and sluice is reading it.
func (s *Session) BrokerOwes() bool {
	b := &s.peers[broker]
	switch {
	case s.BrokerBacklogged(), b.readClosed, s.phase == closed:
		return false
	case b.midPacket != nil: // a ping would be waiting in sluice, behind the message
		return b.unsent > 0 || s.flows[broker].flights.oldest() != nil
	case s.phase == awaitConnack:
		clientsTurn := s.handshake.authenticating() && s.brokerHeardAt >= b.lastWritten
		return !clientsTurn
	}
	return s.flows[broker].receiverOwes() || s.pings.answered < s.pings.sent
}

// BrokerBacklogged reports whether the broker is not being read, or lately was not. What comes from it may then have been
// sent long ago, so the connection shows neither that the broker answers nor that it does not.
func (s *Session) BrokerBacklogged() bool {
	b := &s.peers[broker]
	lastActive := max(s.brokerHeardAt, b.lastWritten)
	latelyPaused := b.resumedAt != 0 && lastActive < b.resumedAt+oldBytesTime
	return b.paused || latelyPaused
}

// BrokerHeardAt is when the broker last sent anything, or zero.
func (s *Session) BrokerHeardAt() time.Duration { return s.brokerHeardAt }

// CanPingBroker reports whether the broker may be sent a ping, and its answer would be read.
func (s *Session) CanPingBroker() bool {
	b := &s.peers[broker]
	writable := !b.writeClosed && b.midPacket == nil
	return s.phase.established() && !s.BrokerBacklogged() && writable
}

// TestBroker is the event that pings a silent broker, unless a ping is on its way. The client sees nothing of it.
func (s *Session) TestBroker(t *turn.Turn) {
	if s.CanPingBroker() && s.pings.answered == s.pings.sent {
		s.pingBroker(t)
		s.advance(t)
	}
}
