package session

import "github.com/mqtt-sluice/sluice/proxy/internal/turn"

const (
	pingreqPacket  = "\xc0\x00"
	pingrespPacket = "\xd0\x00"
	// maxProofPings is how many unanswered pings there may be before backpressure sends no more.
	maxProofPings = 32
)

// pings counts the PINGREQs that the broker is sent: the client's, and sluice's own for keep-alive and for backpressure.
// The broker answers them in order.
type pings struct {
	sent, answered int64
	forProof       uint32 // bit i says that the ith unanswered ping is for backpressure
	owedToClient   int32
}

func (p *pings) hasRoom() bool { return p.sent-p.answered < maxProofPings }

// pingBroker sends a PINGREQ. Whoever it is for, its answer proves that the broker has read all before it.
func (s *Session) pingBroker(t *turn.Turn) {
	s.peers[broker].send(t, []byte(pingreqPacket))
	s.pings.sent++
	if p := s.flows[client].protection; p != nil {
		p.Pinged(s.pings.sent)
	}
}

func (s *Session) sendProofPing(t *turn.Turn) {
	if at := s.proofPingAt(); at != 0 && at <= t.Now {
		s.pings.forProof |= 1 << (s.pings.sent - s.pings.answered)
		s.pingBroker(t)
	}
}

func (s *Session) onPingreq(t *turn.Turn) {
	if b := &s.peers[broker]; b.paused || b.writeClosed { // its answer would not be seen
		s.peers[client].answer(t, []byte(pingrespPacket))
		return
	}
	s.pings.owedToClient++
	s.pingBroker(t)
}

// onPingresp passes the client one answer for each of its pings, and swallows those to sluice's own.
func (s *Session) onPingresp(t *turn.Turn) {
	p := &s.pings
	isProof := p.forProof&1 != 0
	p.forProof >>= 1
	p.answered = min(p.answered+1, p.sent)
	if p.owedToClient > 0 && !isProof {
		p.owedToClient--
		s.peers[client].send(t, []byte(pingrespPacket))
	}
}

// mustAnswerPings reports whether the client's pings wait for answers that sluice is not reading, or that will never come.
func (s *Session) mustAnswerPings() bool {
	if s.pings.owedToClient == 0 {
		return false
	}
	b := &s.peers[broker]
	neverAnswers := b.writeClosed && s.phase != awaitBrokerClose && s.phase != closed
	return b.paused || neverAnswers
}

func (s *Session) answerPings(t *turn.Turn) {
	for s.mustAnswerPings() {
		s.peers[client].answer(t, []byte(pingrespPacket))
		s.pings.owedToClient--
	}
}
