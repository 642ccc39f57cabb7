package session

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

// oldBytesTime is how long after a pause a broker's bytes may still be old ones out of the sockets' buffers.
const oldBytesTime = time.Second

// BrokerHealth is what one connection shows of whether its broker answers.
type BrokerHealth struct {
	// HeardAt is when the broker last sent anything, or zero.
	HeardAt time.Duration
	// Backlogged says that the broker is not being read, or lately was not. What comes from it may then have been
	// sent long ago, so the connection shows neither that the broker answers nor that it does not.
	Backlogged bool
	// Owes says that the broker has something to answer on this connection, and sluice is reading it.
	Owes bool
	// Pingable says that the broker may be sent a ping, and its answer would be read.
	Pingable bool
}

// BrokerHealth returns what the connection shows now.
func (s *Session) BrokerHealth() BrokerHealth {
	b := &s.env.Peers[broker]
	lastActive := max(s.brokerHeardAt, b.LastWritten())
	latelyPaused := b.ResumedAt() != 0 && lastActive < b.ResumedAt()+oldBytesTime
	if b.Paused() || latelyPaused {
		return BrokerHealth{HeardAt: s.brokerHeardAt, Backlogged: true}
	}
	writable := !b.WriteClosed() && !b.MidPacket()
	health := BrokerHealth{HeardAt: s.brokerHeardAt, Pingable: s.phase.established() && writable}
	switch {
	case b.ReadClosed(): // it owes nothing
	case b.MidPacket(): // a ping would be waiting in sluice, behind the message
		health.Owes = b.Unsent() > 0 || s.flows[broker].AwaitsAck()
	case s.phase == awaitConnack:
		clientsTurn := s.handshake.Authenticating() && s.brokerHeardAt >= b.LastWritten()
		health.Owes = !clientsTurn
	default:
		health.Owes = s.flows[broker].ReceiverOwes() || s.pings.unanswered() > 0
	}
	return health
}

// TestBroker is the event that pings a silent broker, unless a ping is on its way. The client sees nothing of it.
func (s *Session) TestBroker(t *turn.Turn) {
	if s.BrokerHealth().Pingable && s.pings.unanswered() == 0 {
		s.pings.sendOwn(t)
		s.advance(t)
	}
}
