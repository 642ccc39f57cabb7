package session

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

const (
	pingreqPacket  = "\xc0\x00"
	pingrespPacket = "\xd0\x00"
	// maxProofPings is how many unanswered pings there may be before backpressure sends no more.
	maxProofPings = 32
	// unreadPingTime is the longest that a peer which is not being read goes without a PINGRESP or a PINGREQ.
	unreadPingTime = 3 * time.Second
)

// pings counts the PINGREQs that the broker is sent: the client's, and sluice's own for keep-alive and for backpressure.
// The broker answers them in order.
type pings struct {
	sent, answered int64
	forProof       uint32 // bit i says that the ith unanswered ping is for backpressure
	owedToClient   int32
}

func (p *pings) hasRoom() bool { return p.sent-p.answered < maxProofPings }

// pingBroker sends a PINGREQ of sluice's own.
func (s *Session) pingBroker(t *turn.Turn) { s.sendPing(t, []byte(pingreqPacket)) }

// sendPing sends the broker a PINGREQ. Whoever it is for, its answer proves that the broker has read all before it.
func (s *Session) sendPing(t *turn.Turn, pingreq []byte) {
	s.peers[broker].send(t, pingreq)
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

func (s *Session) onPingreq(t *turn.Turn, pingreq *packet) {
	if b := &s.peers[broker]; b.paused || b.writeClosed { // its answer would not be seen
		s.peers[client].answer(t, []byte(pingrespPacket))
		return
	}
	s.pings.owedToClient++
	s.sendPing(t, s.asItCame(pingreq, pingreqPacket))
}

// onPingresp passes the client one answer for each of its pings, and swallows those to sluice's own.
func (s *Session) onPingresp(t *turn.Turn, pingresp *packet) {
	p := &s.pings
	isProof := p.forProof&1 != 0
	p.forProof >>= 1
	p.answered = min(p.answered+1, p.sent)
	if p.owedToClient > 0 && !isProof {
		p.owedToClient--
		s.peers[client].send(t, s.asItCame(pingresp, pingrespPacket))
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

// asItCame returns a ping or its answer for the other peer: as it came if it may be sloppy, and otherwise in its only right form.
func (s *Session) asItCame(p *packet, correct string) []byte {
	if s.lenient() || string(p.raw) == correct {
		return p.raw
	}
	return []byte(correct)
}

// unreadPingAt is when to write to a peer that is not being read, or zero.
//
// A client is sent a PINGRESP, as its ping may lie unread behind its backlog. A broker is sent a PINGREQ.
// Either also brings out a close that lies behind more than the sockets hold, as the peer's system answers with a reset.
func (s *Session) unreadPingAt(side turn.Side) time.Duration {
	p := &s.peers[side]
	gone := p.hungUp || p.writeClosed
	if !p.paused || gone || p.outputMemory() > 0 {
		return 0
	}
	if side == broker {
		return p.unreadSince + unreadPingTime
	}
	halfPeriod := seconds(p.keepAlive) / 2
	brokerDoesNotRead := s.flows[broker].awaitsSocket() && s.peers[broker].unsent > 0
	switch {
	case p.keepAlive == 0 && brokerDoesNotRead:
		return 0
	case p.keepAlive == 0:
		return p.unreadSince + unreadPingTime
	case brokerDoesNotRead:
		// The ping would lie unread without sluice too. That reset discards what a client that has published and
		// closed still has in its socket, so it is put off for as long as a ping can wait.
		return p.unreadSince + halfPeriod
	}
	return p.unreadSince + min(halfPeriod, unreadPingTime)
}
