package session

import "time"

// phase is where a connection is in its life. The order of the values means nothing.
type phase uint8

const (
	awaitConnect     phase = iota // the client has yet to send a whole CONNECT
	awaitDial                     // the host is admitting the client and dialling the broker
	awaitConnack                  // the broker has the CONNECT
	awaitRedial                   // the broker has a DISCONNECT, and is dialled again once it has closed
	open                          // messages flow
	draining                      // sluice is stopping: exchanges under way finish, and no new one begins
	awaitClientClose              // the drain has told the client to go, and reads it until it does
	flushing                      // one peer is gone, and what it sent is on its way to the other
	willDelay                     // the client is gone and flushed, and its will must not fire yet
	awaitBrokerClose              // the broker has had everything, and is expected to close
	closed
	phaseCount
)

// phases has each phase's name, its state on the admin port, and the phases that may follow it.
// The simulation, the fuzzer and the transcripts check every change of phase against it.
var phases = [phaseCount]struct {
	name  string
	state string
	next  []phase
}{
	awaitConnect:     {"awaitConnect", "opening", []phase{awaitDial, closed}},
	awaitDial:        {"awaitDial", "opening", []phase{awaitConnack, closed}},
	awaitConnack:     {"awaitConnack", "opening", []phase{open, draining, awaitDial, awaitRedial, closed}},
	awaitRedial:      {"awaitRedial", "opening", []phase{awaitDial, closed}},
	open:             {"open", "open", []phase{flushing, draining, closed}},
	draining:         {"draining", "open", []phase{awaitClientClose, flushing, closed}},
	awaitClientClose: {"awaitClientClose", "open", []phase{flushing, closed}},
	flushing:         {"flushing", "flushing", []phase{awaitBrokerClose, willDelay, closed}},
	willDelay:        {"willDelay", "will_delay", []phase{awaitBrokerClose, flushing, closed}},
	awaitBrokerClose: {"awaitBrokerClose", "closing", []phase{closed}},
	closed:           {"closed", "closing", nil},
}

func (p phase) String() string { return phases[p].name }

// handshaking reports whether the broker has yet to accept the client. The session has a handshake exactly then.
func (p phase) handshaking() bool {
	return p == awaitConnect || p.holdsClientInput()
}

// holdsClientInput reports whether the client has sent its CONNECT and has had no answer.
// What it sends meanwhile is kept unread.
func (p phase) holdsClientInput() bool {
	return p == awaitDial || p == awaitConnack || p == awaitRedial
}

// brokerIsDialled reports whether a handshake has a connection to the broker.
func (p phase) brokerIsDialled() bool { return p == awaitConnack || p == awaitRedial }

// established reports whether the broker has accepted the client and the session has not ended. The flows run exactly then.
func (p phase) established() bool { return !p.handshaking() && p != closed }

// bothPresent reports whether the session is established and neither peer has left.
func (p phase) bothPresent() bool { return p == open || p.inDrain() }

// inDrain reports whether a drain is what will end the connection.
func (p phase) inDrain() bool { return p == draining || p == awaitClientClose }

// enter is the one place where the phase changes. If the phase is still in force at deadline,
// phaseTimedOut is called. A zero deadline is never.
func (s *Session) enter(next phase, deadline time.Duration) {
	if watch := s.server.watchPhases; watch != nil {
		watch(s.phase, next)
	}
	s.phase = next
	s.phaseDeadline = deadline
	if !next.handshaking() {
		s.handshake = nil
	}
}
