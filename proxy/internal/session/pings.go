package session

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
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
	toClient       *flow.Flow // whose subscriber follows them
	sent, answered int64
	forProof       uint32 // bit i says that the ith unanswered ping is for backpressure
	owedToClient   int32
}

func (p *pings) client() *peer.Peer { return p.toClient.Receiver() }
func (p *pings) broker() *peer.Peer { return p.toClient.Sender() }

// unanswered is how many the broker has yet to answer.
func (p *pings) unanswered() int64 { return p.sent - p.answered }

// sendOwn sends the broker a PINGREQ of sluice's own.
func (p *pings) sendOwn(t *turn.Turn) { p.send(t, []byte(pingreqPacket)) }

// send sends the broker a PINGREQ. Whoever it is for, its answer proves that the broker has read all before it.
func (p *pings) send(t *turn.Turn, pingreq []byte) {
	p.broker().Send(t, pingreq)
	p.sent++
	if s := p.toClient.Subscriber(); s != nil {
		s.Pinged(t.Now, p.sent)
	}
}

// answerClient sends the client a PINGRESP of sluice's own.
func (p *pings) answerClient(t *turn.Turn) { p.client().Answer(t, []byte(pingrespPacket)) }

// proofAt is when the client's lag wants the broker pinged, or zero.
func (p *pings) proofAt() time.Duration {
	s := p.toClient.Subscriber()
	if s == nil || p.broker().WriteClosed() || p.unanswered() >= maxProofPings {
		return 0
	}
	return s.PingAt()
}

// sendProof sends that ping, if it is due.
func (p *pings) sendProof(t *turn.Turn) {
	if at := p.proofAt(); at != 0 && at <= t.Now {
		p.forProof |= 1 << p.unanswered()
		p.sendOwn(t)
	}
}

func (p *pings) onPingreq(t *turn.Turn, pingreq []byte) {
	if b := p.broker(); b.Paused() || b.WriteClosed() { // its answer would not be seen
		p.answerClient(t)
		return
	}
	p.owedToClient++
	p.send(t, pingreq)
}

// onPingresp passes the client one answer for each of its pings, and swallows those to sluice's own.
func (p *pings) onPingresp(t *turn.Turn, pingresp []byte) {
	isProof := p.forProof&1 != 0
	p.forProof >>= 1
	p.answered = min(p.answered+1, p.sent)
	if p.owedToClient > 0 && !isProof {
		p.owedToClient--
		p.client().Send(t, pingresp)
	}
}

// mustAnswer reports whether the client's pings wait for answers that sluice is not reading, or that will never come.
func (p *pings) mustAnswer(in phase) bool {
	if p.owedToClient == 0 {
		return false
	}
	neverAnswers := p.broker().WriteClosed() && in != awaitBrokerClose && in != closed
	return p.broker().Paused() || neverAnswers
}

// answerOwed answers those.
func (p *pings) answerOwed(t *turn.Turn, in phase) {
	for p.mustAnswer(in) {
		p.answerClient(t)
		p.owedToClient--
	}
}

// asItCame returns a ping or its answer for the other peer: as it came if it may be sloppy, and otherwise in its only right form.
func asItCame(p *peer.Packet, correct string, lenient bool) []byte {
	if lenient || string(p.Raw) == correct {
		return p.Raw
	}
	return []byte(correct)
}

// unreadPingAt is when to write to a flow's sender that is not being read, or zero.
//
// A client is sent a PINGRESP, as its ping may lie unread behind its backlog. A broker is sent a PINGREQ.
// Either also brings out a close that lies behind more than the sockets hold, as the peer's system answers with a reset.
func unreadPingAt(f *flow.Flow) time.Duration {
	p := f.Sender()
	gone := p.HungUp() || p.WriteClosed()
	if !p.Paused() || gone || p.OutputMemory() > 0 {
		return 0
	}
	if p.Side == broker {
		return p.UnreadSince() + unreadPingTime
	}
	halfPeriod := peer.Seconds(p.KeepAlive) / 2
	brokerDoesNotRead := f.AwaitsSocket() && f.Receiver().Unsent() > 0
	noSettingHolds := brokerDoesNotRead || f.HeldBy() == limit.Backpressure
	switch {
	case p.KeepAlive == 0 && noSettingHolds:
		return 0
	case p.KeepAlive == 0:
		return p.UnreadSince() + unreadPingTime
	case noSettingHolds:
		// That reset discards what a client that has published and closed still has in its socket, which it would not
		// lose without sluice. So it is put off for as long as a ping can wait.
		return p.UnreadSince() + halfPeriod
	}
	return p.UnreadSince() + min(halfPeriod, unreadPingTime)
}
