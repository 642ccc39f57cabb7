package session

import (
	"fmt"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/notice"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

const (
	// clientFlushTime bounds a flush towards a client.
	clientFlushTime = 5 * time.Second
	// slowFlushTime is how long a flush to the broker may keep a will waiting before the host is told.
	slowFlushTime = 10 * time.Second
	// closeTime is how long a peer that was told to go gets to close.
	closeTime = time.Second
	// readAheadTime is how long a client with a backlog is read on, to find a DISCONNECT behind it.
	readAheadTime = 250 * time.Millisecond
)

// ending is how a connection is on its way out.
type ending struct {
	// pendingDisconnect is the DISCONNECT of the peer that left first, to pass on after its messages.
	pendingDisconnect string
	leftAt            time.Duration // when that peer left
	// lastReadUntil is how long the client is read for its DISCONNECT, once the broker has been given up.
	lastReadUntil time.Duration
	reason        reason.Reason
	// byBroker says that the broker's DISCONNECT is what ends the connection.
	byBroker bool
}

// setReason records why the connection ends. The first cause stands.
func (s *Session) setReason(r reason.Reason, detail string) {
	if s.ending.reason == reason.None {
		s.ending.reason = r
		s.env.Counters.Closes[r].Add(1)
		s.host.Ending(r, detail)
	}
}

func (s *Session) onDisconnect(t *turn.Turn, from turn.Side, p *peer.Packet) error {
	var disconnect codec.Notice
	err := disconnect.Decode(s.env.Peers[from].Version, p.Header, p.Body())
	if err != nil && !s.env.Lenient() {
		return err
	}
	toPass := string(p.Raw)
	if from == client && s.legacy != nil {
		toPass, err = s.legacy.TranslateDisconnect(&disconnect)
		if err != nil {
			return err
		}
	}
	if c := &s.env.Peers[client]; from == client {
		c.SessionExpiry = disconnect.Properties.Number(codec.SessionExpiry, c.SessionExpiry)
	}
	// A client that a drain has told to go is not leaving of its own accord, so wills_on_drain decides about its will.
	if !s.env.Peers[from.Other()].ReadClosed() && s.phase != awaitClientClose {
		s.ending.pendingDisconnect = toPass
	}
	r := reason.ClientDisconnected
	if from == broker {
		r = reason.BrokerDisconnected
		if disconnect.Code == reason.TakenOver.Code() {
			r = reason.TakenOver
		}
		s.ending.byBroker = s.ending.reason == reason.None
	}
	detail := ""
	if disconnect.Code != peer.CodeSuccess {
		detail = fmt.Sprintf("DISCONNECT %#02x", disconnect.Code)
	}
	s.peerLeft(t, from, r, detail)
	return nil
}

// onClose handles the close of an accepted connection's peer, once all that came before it has been parsed.
func (s *Session) onClose(t *turn.Turn, side turn.Side, detail string) {
	putOff := s.intake.PutOffClose(t.Now, side)
	switch {
	case putOff:
	case side == client:
		s.peerLeft(t, client, reason.ClientClosed, detail)
	default:
		s.peerLeft(t, broker, reason.BrokerClosed, detail)
	}
}

// peerLeft records that nothing more comes from a peer, and begins to flush what it had sent.
// Its held messages stay in their queue, and advance goes on forwarding them.
func (s *Session) peerLeft(t *turn.Turn, side turn.Side, r reason.Reason, detail string) {
	p := &s.env.Peers[side]
	if p.ReadClosed() {
		return
	}
	s.setReason(r, detail)
	if s.env.Peers[side.Other()].ReadClosed() { // nobody is left to flush to
		s.sendDisconnectsAndClose(t)
		return
	}
	p.CloseRead()
	s.intake.Drop(side)
	s.flows[side].Abandon(t.Now)         // what was on its way to it is discarded
	s.flows[side.Other()].OnSenderGone() // its QoS 2 messages stop waiting for PUBRELs
	s.flows[client].EndSubscriber(t.Now) // no more deliveries will come
	s.ending.leftAt = t.Now
	if side == broker {
		p.CloseWrite()
		t.End[broker] = turn.Close
		s.enter(flushing, t.Now+clientFlushTime)
		return
	}
	s.enter(flushing, 0) // flushGivenUpAt bounds it
	s.legacy.CloseRecord(t.Now)
}

// disconnectClient throws the client out. What it sent before is still flushed, and its will fires.
func (s *Session) disconnectClient(t *turn.Turn, r reason.Reason, detail string) {
	s.setReason(r, detail)
	s.sendDisconnect(t, r)
	t.End[client] = turn.Close
	s.peerLeft(t, client, r, detail)
}

// sendDisconnect is the last that the client is sent.
func (s *Session) sendDisconnect(t *turn.Turn, r reason.Reason) {
	s.env.Peers[client].SendDisconnect(t, r)
	s.env.Peers[client].CloseWrite()
	s.flows[client].Abandon(t.Now)
}

// Kick throws a client out, or refuses it, for an operator's reason. What it has sent and is still held is dropped, and its will fires.
func (s *Session) Kick(t *turn.Turn, r reason.Reason, detail string) {
	s.closeWithoutFlush(t, r, detail)
	s.advance(t)
}

// Abort ends the connection at once, whatever its phase, and frees all its memory.
func (s *Session) Abort(t *turn.Turn, r reason.Reason, detail string) {
	s.closeWithoutFlush(t, r, detail)
	t.End = [2]turn.End{turn.Abort, turn.Abort}
	s.intake.EndLinger()
	s.advance(t)
}

func (s *Session) closeWithoutFlush(t *turn.Turn, r reason.Reason, detail string) {
	switch {
	case s.phase.handshaking():
		s.refuse(t, r, detail)
	case s.phase.established():
		s.setReason(r, detail)
		s.sendDisconnectsAndClose(t)
	}
}

// onBrokerAckTimeout gives the broker up. A DISCONNECT may lie unread behind the client's backlog,
// so the backlog is read first, and discarded.
func (s *Session) onBrokerAckTimeout(t *turn.Turn) {
	s.setReason(reason.BrokerAckTimeout, fmt.Sprintf("no answer to a message in the upstream's ack_timeout of %v", s.env.Upstream.AckTimeout))
	if !s.env.Peers[client].Paused() {
		s.sendDisconnectsAndClose(t)
		return
	}
	s.flows[broker].Abandon(t.Now)
	s.ending.lastReadUntil = t.Now + readAheadTime
}

// sendDisconnectsAndClose gives each peer the DISCONNECT that it is still owed, and closes.
func (s *Session) sendDisconnectsAndClose(t *turn.Turn) {
	e := &s.ending
	switch {
	case !e.byBroker:
		s.sendDisconnect(t, e.reason)
		s.env.Peers[broker].Send(t, []byte(e.pendingDisconnect))
	case !s.env.Peers[client].ReadClosed():
		s.env.Peers[client].Send(t, []byte(e.pendingDisconnect)) // the broker's own
	}
	s.close(t)
}

// close discards whatever is still held, counts it as unflushed, and ends both sockets.
func (s *Session) close(t *turn.Turn) {
	s.enter(closed, 0)
	if !s.env.Peers[client].ReadClosed() { // or else its record has its end
		s.legacy.CloseRecord(t.Now)
	}
	for _, side := range turn.Sides {
		p := &s.env.Peers[side]
		p.CloseRead()
		p.CloseWrite()
		s.intake.Drop(side)
		s.flows[side].Abandon(t.Now)
		s.intake.Linger(t.Unsent[side])
		t.End[side] = max(t.End[side], turn.Close)
	}
	if s.ending.reason == reason.ClientDisconnected {
		t.End[client] = max(t.End[client], turn.Finish)
	}
}

// advanceFlush moves on once all that the departed peer sent has been forwarded to the other.
func (s *Session) advanceFlush(t *turn.Turn) {
	if s.env.Peers[broker].ReadClosed() {
		if !s.flows[client].HoldsAny() {
			s.sendDisconnectsAndClose(t)
		}
		return
	}
	if !s.flows[broker].Flushed() {
		return
	}
	willFires := s.ending.pendingDisconnect == ""
	delay := s.legacy.WillDelay()
	if willFires && delay > 0 && s.drain == nil {
		s.env.Peers[client].CloseWrite()
		t.End[client] = turn.Close
		s.enter(willDelay, s.ending.leftAt+delay)
		return
	}
	s.shutBroker(t)
}

// shutBroker sends the broker the client's DISCONNECT, if there is one, and half-closes. The client's socket stays
// until the broker has closed, so that a client that waits for the close knows that the broker is done with it.
func (s *Session) shutBroker(t *turn.Turn) {
	s.env.Peers[broker].Send(t, []byte(s.ending.pendingDisconnect))
	s.env.Peers[broker].CloseWrite()
	t.End[broker] = turn.Shut
	s.enter(awaitBrokerClose, t.Now+closeTime)
}

// flushGivenUpAt is when a flush to a broker that takes nothing ends, or zero.
// While a limit of sluice's own holds the flush, the broker is not to blame.
func (s *Session) flushGivenUpAt() time.Duration {
	f := &s.flows[broker]
	if s.phase != flushing || s.env.Peers[broker].ReadClosed() || f.HeldBy().ImposedBySluice() {
		return 0
	}
	return max(f.ActiveAt(), s.ending.leftAt) + s.env.FlushTimeout()
}

// slowFlushAt is when the host is told that a departed client's messages are still held, or zero.
func (s *Session) slowFlushAt() time.Duration {
	f := &s.flows[broker]
	if s.phase != flushing || !f.HoldsAny() || f.Notified(notice.SlowFlush) {
		return 0
	}
	return s.ending.leftAt + slowFlushTime
}
