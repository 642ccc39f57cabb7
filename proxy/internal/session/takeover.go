package session

import (
	"github.com/mqtt-sluice/sluice/proxy/internal/reason"
	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

// These methods are for a newer connection that has this one's client identifier.

// Live reports whether the client seems to be connected.
func (s *Session) Live() bool { return !s.peers[client].readClosed }

// Flushing reports whether a takeover could now cut off messages from a client that has closed.
func (s *Session) Flushing() bool {
	return s.phase != closed && s.clientMayHaveLeft() && s.hasUndelivered()
}

func (s *Session) clientMayHaveLeft() bool {
	if s.phase.handshaking() {
		// A client that is not accepted yet is never read on, so its close may lie behind a full buffer.
		return s.handshake.clientClosed || s.peers[client].paused
	}
	return s.peers[client].readClosed || s.peers[client].hungUp
}

func (s *Session) hasUndelivered() bool {
	if s.phase.handshaking() {
		return len(s.handshake.early) > 0
	}
	return s.flows[broker].queue.count() > 0 || s.peers[broker].unsent > 0
}

// CancelWill ends a connection whose will is delayed, or would be, without the will, as its client is back.
// One that still looks live is ended only if evenIfLive. It reports whether the connection is now ending.
func (s *Session) CancelWill(t *turn.Turn, evenIfLive bool) bool {
	if s.legacy.willDelayTime() == 0 || s.peers[broker].readClosed {
		return false
	}
	switch {
	case s.phase == flushing:
	case s.phase == willDelay:
		s.enter(flushing, 0)
	case s.phase.bothPresent() && evenIfLive:
		s.disconnectClient(t, reason.TakenOver, "")
	default:
		return false
	}
	s.ending.pendingDisconnect = []byte(disconnectPacket)
	s.advance(t)
	return true
}
