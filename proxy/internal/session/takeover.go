package session

import (
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// These methods are for a newer connection that has this one's client identifier.

// Live reports whether the client seems to be connected.
func (s *Session) Live() bool { return !s.peers[client].readClosed }

// KeepAlive is the client's keep-alive in seconds, as it stands after the CONNACK.
func (s *Session) KeepAlive() uint16 { return s.peers[client].keepAlive }

// Overdue reports whether the client has been silent for longer than its keep-alive, which a live one never is [MQTT-3.1.2-20].
func (s *Session) Overdue(now time.Duration) bool {
	p := &s.peers[client]
	return p.keepAlive > 0 && !p.paused && now > p.lastRead+seconds(p.keepAlive)
}

// LeftUnanswered reports whether the client has closed while it waited for its CONNACK.
func (s *Session) LeftUnanswered() bool {
	p := &s.peers[client]
	closeIsUnread := p.hungUp && p.paused
	return s.phase.holdsClientInput() && (s.handshake.clientClosed || closeIsUnread)
}

// Flushing reports whether a takeover could now cut off messages from a client that has closed.
func (s *Session) Flushing() bool {
	return s.phase != closed && s.clientMayHaveLeft() && s.HasUndelivered()
}

func (s *Session) clientMayHaveLeft() bool {
	if s.phase.handshaking() {
		// A client that is not accepted yet is never read on, so its close may lie behind a full buffer.
		return s.handshake.clientClosed || s.peers[client].paused
	}
	return s.peers[client].readClosed || s.peers[client].hungUp
}

// HasUndelivered reports whether the client has sent anything that has yet to reach the broker's socket.
func (s *Session) HasUndelivered() bool {
	if s.phase.handshaking() {
		return len(s.handshake.early) > 0 || s.peers[client].paused
	}
	return s.flows[broker].holdsAny() || s.peers[broker].unsent > 0
}

// Finishing reports whether the client has closed, and the broker has yet to show by its own close that it has read everything.
func (s *Session) Finishing() bool {
	return s.phase.established() && s.phase != willDelay && s.clientMayHaveLeft()
}

// Supersede ends a connection that the broker has not accepted, as its client has sent a newer CONNECT.
func (s *Session) Supersede(t *turn.Turn) {
	if s.phase.holdsClientInput() {
		s.refuseAndCount(t, reason.Superseded)
		s.advance(t)
	}
}

// refuseAndCount refuses a client through no fault of its own, and counts the messages that it sent early as unflushed.
func (s *Session) refuseAndCount(t *turn.Turn, r reason.Reason) {
	s.flows[broker].countDropped(stats.Unflushed, countMessages(s.handshake.early))
	s.refuse(t, r, "")
}

// countMessages counts the PUBLISH packets that begin in some bytes.
func countMessages(packets []byte) (n int) {
	for len(packets) > 0 {
		header, err := codec.ReadHeader(packets)
		if err != nil {
			break
		}
		if header.Type == codec.PUBLISH {
			n++
		}
		packets = packets[min(header.Size(), len(packets)):]
	}
	return n
}

// NoteTakenOver says that the broker's close, of which the session is about to be told, is a takeover.
func (s *Session) NoteTakenOver() {
	if s.phase.established() {
		s.setReason(reason.TakenOver, "")
	}
}

// Unflushed is how many of the client's messages have been dropped because the connection ended.
func (s *Session) Unflushed() int { return s.flows[broker].tally.unflushed }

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
