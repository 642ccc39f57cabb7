package session

import "github.com/mqtt-sluice/sluice/proxy/internal/turn"

const (
	pingreqPacket  = "\xc0\x00"
	pingrespPacket = "\xd0\x00"
)

func (s *Session) onPingreq(t *turn.Turn) {
	if b := &s.peers[broker]; b.paused || b.writeClosed { // its answer would not be seen
		s.peers[client].answer(t, []byte(pingrespPacket))
		return
	}
	s.pings++
	s.peers[broker].send(t, []byte(pingreqPacket))
}

// onPingresp passes the client one answer for each of its pings, and swallows those to sluice's own.
func (s *Session) onPingresp(t *turn.Turn) {
	if s.pings > 0 {
		s.pings--
		s.peers[client].send(t, []byte(pingrespPacket))
	}
}

// mustAnswerPings reports whether the client's pings wait for answers that sluice is not reading, or that will never come.
func (s *Session) mustAnswerPings() bool {
	if s.pings == 0 {
		return false
	}
	b := &s.peers[broker]
	neverAnswers := b.writeClosed && s.phase != awaitBrokerClose && s.phase != closed
	return b.paused || neverAnswers
}

func (s *Session) answerPings(t *turn.Turn) {
	for s.mustAnswerPings() {
		s.peers[client].answer(t, []byte(pingrespPacket))
		s.pings--
	}
}
