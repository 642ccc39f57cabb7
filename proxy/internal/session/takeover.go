package session

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// Standing is what a newer connection with the same client identifier needs to know of this one.
type Standing struct {
	// ClientConnected says that the client seems to be connected.
	ClientConnected bool
	// LeftUnanswered says that the client has closed while it waited for its CONNACK.
	LeftUnanswered bool
	// HasUndelivered says that the client has sent something that has yet to reach the broker's socket.
	HasUndelivered bool
	// Flushing says that a takeover could now cut off messages from a client that has closed.
	Flushing bool
	// Finishing says that the client has closed, and the broker has yet to show by its own close that it has read everything.
	Finishing bool
}

// Standing returns how the connection stands now.
func (s *Session) Standing() Standing {
	c := &s.env.Peers[client]
	standing := Standing{ClientConnected: !c.ReadClosed()}
	if s.phase.handshaking() {
		// A client that is not accepted yet is never read on, so its close may lie behind a full buffer.
		mayHaveLeft := s.handshake.ClientClosed() || c.Paused()
		closeIsUnread := c.HungUp() && c.Paused()
		standing.LeftUnanswered = s.phase.holdsClientInput() && (s.handshake.ClientClosed() || closeIsUnread)
		standing.HasUndelivered = s.earlyBytes() > 0 || c.Paused()
		standing.Flushing = mayHaveLeft && standing.HasUndelivered
		return standing
	}
	isLeaving := s.phase != closed && (c.ReadClosed() || c.HungUp())
	standing.HasUndelivered = s.flows[broker].HoldsAny() || s.env.Peers[broker].Unsent() > 0
	standing.Flushing = isLeaving && standing.HasUndelivered
	standing.Finishing = isLeaving && s.phase != willDelay
	return standing
}

// Overdue reports whether the client has been silent for longer than its keep-alive, which one that is there never is [MQTT-3.1.2-20].
func (s *Session) Overdue(now time.Duration) bool { return s.env.Peers[client].Overdue(now) }

// Supersede ends a connection that the broker has not accepted, as its client has sent a newer CONNECT.
func (s *Session) Supersede(t *turn.Turn) {
	if s.phase.holdsClientInput() {
		s.refuseAndCount(t, reason.Superseded)
		s.advance(t)
	}
}

// NoteTakenOver says that the broker's close, of which the session is about to be told, is a takeover.
func (s *Session) NoteTakenOver() {
	if s.phase.established() {
		s.setReason(reason.TakenOver, "")
	}
}

// CancelWill ends a connection whose will is delayed, or would be, without the will, as its client is back.
// One that still looks connected is ended only if evenIfConnected. It reports whether the connection is now ending.
func (s *Session) CancelWill(t *turn.Turn, evenIfConnected bool) bool {
	if s.legacy.WillDelay() == 0 || s.env.Peers[broker].ReadClosed() {
		return false
	}
	switch {
	case s.phase == flushing:
	case s.phase == willDelay:
		s.enter(flushing, 0)
	case s.phase.bothPresent() && evenIfConnected:
		s.disconnectClient(t, reason.TakenOver, "")
	default:
		return false
	}
	s.ending.pendingDisconnect = peer.NormalDisconnect
	s.advance(t)
	return true
}
