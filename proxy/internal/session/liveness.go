package session

import "time"

// BrokerOwes reports whether the broker has something to answer on this connection, and sluice is reading it.
func (s *Session) BrokerOwes() bool {
	b := &s.peers[broker]
	if b.paused || b.readClosed {
		return false
	}
	return s.phase == awaitConnack || s.flows[broker].receiverOwes() || s.pings.answered < s.pings.sent
}

// BrokerHeardAt is when the broker last sent anything, or zero.
func (s *Session) BrokerHeardAt() time.Duration { return s.brokerHeardAt }
