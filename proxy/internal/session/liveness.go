package session

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

// BrokerOwes reports whether the broker has something to answer on this connection, and sluice is reading it.
func (s *Session) BrokerOwes() bool {
	b := &s.peers[broker]
	switch {
	case b.paused, b.readClosed, s.phase == closed:
		return false
	case b.midPacket != nil: // a ping would be waiting in sluice, behind the message
		return b.unsent > 0 || s.flows[broker].flights.oldest() != nil
	case s.phase == awaitConnack:
		clientsTurn := s.handshake.authenticating() && s.brokerHeardAt >= b.lastWritten
		return !clientsTurn
	}
	return s.flows[broker].receiverOwes() || s.pings.answered < s.pings.sent
}

// BrokerHeardAt is when the broker last sent anything, or zero.
func (s *Session) BrokerHeardAt() time.Duration { return s.brokerHeardAt }

// CanPingBroker reports whether the broker may be sent a ping, and its answer would be read.
func (s *Session) CanPingBroker() bool {
	b := &s.peers[broker]
	writable := !b.writeClosed && b.midPacket == nil
	return s.phase.established() && !b.paused && writable
}

// TestBroker is the event that pings a silent broker, unless a ping is on its way. The client sees nothing of it.
func (s *Session) TestBroker(t *turn.Turn) {
	if s.CanPingBroker() && s.pings.answered == s.pings.sent {
		s.pingBroker(t)
		s.advance(t)
	}
}
