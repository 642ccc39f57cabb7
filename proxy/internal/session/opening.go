package session

import (
	"fmt"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/ledger"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

const (
	// redialTime is how long a broker gets to close after sluice's DISCONNECT, before it is dialled again.
	redialTime = 2 * time.Second
	// backlogTime is how much reading it may take to get through what a client sent before its CONNACK.
	backlogTime = time.Second
)

func (s *Session) onConnect(t *turn.Turn, p *packet) error {
	h := s.handshake
	if err := h.readConnect(p); err != nil {
		return err
	}
	if name := s.host.CertifiedUsername(); name != "" {
		h.replaceUsername(name)
	}
	s.applySettings(s.host.Identify(&h.connect, h.clientID))
	if s.tracer != nil {
		s.tracePacket(t.Now, Received, h.client, p)
	}
	if err := h.checkConnect(); err != nil {
		return err
	}
	s.dial(t, DialFirst)
	return nil
}

// dial gives up the broker's connection, if there is one, and asks for another.
func (s *Session) dial(t *turn.Turn, why Dial) {
	s.peers[broker].dropPartial(&s.server.buffers)
	if why != DialFirst {
		t.End[broker] = turn.Close
	}
	s.enter(awaitDial, 0)
	s.host.Dial(why)
}

// Dialled answers Host.Dial. The first time, record is what is remembered of the client's session, if anything.
func (s *Session) Dialled(t *turn.Turn, record *ledger.Record) {
	if s.phase != awaitDial {
		t.End[broker] = turn.Abort
		return
	}
	h := s.handshake
	if h.broker.version == 0 {
		h.chooseVersion()
		h.readRecord(t.Now, record)
	}
	h.broker.writeClosed = false
	h.broker.hungUp = false
	h.brokerEarly = nil
	s.enter(awaitConnack, h.connackDueAt(t.Now))
	if err := h.sendConnect(t); err != nil {
		s.closeOnError(t, client, err)
	}
	s.passEarlyAuth(t)
	s.advance(t)
}

// Refuse answers Host.Dial when there is to be no connection.
func (s *Session) Refuse(t *turn.Turn, r reason.Reason, detail string) {
	if s.phase == awaitDial {
		s.refuse(t, r, detail)
		s.advance(t)
	}
}

// refuse ends a connection that the broker has not accepted, and discards what the client sent meanwhile.
func (s *Session) refuse(t *turn.Turn, r reason.Reason, detail string) {
	s.setReason(r, detail)
	s.handshake.sendRefusal(t, r)
	s.close(t)
}

func (s *Session) passEarlyAuth(t *turn.Turn) {
	if s.phase != awaitConnack {
		return
	}
	if err := s.handshake.passEarlyAuth(t); err != nil {
		s.closeOnError(t, client, err)
	}
}

// onAnswerToConnect handles a packet from a broker that has yet to send its CONNACK.
func (s *Session) onAnswerToConnect(t *turn.Turn, p *packet) error {
	switch {
	case p.Type == codec.CONNACK:
		return s.onConnack(t, p)
	case p.Type == codec.AUTH && s.peers[broker].isV5():
		s.host.ConnectAnswered()
		s.phaseDeadline = s.handshake.connackDueAt(t.Now)
		return passAuth(t, &s.peers[client], p)
	case p.Type == codec.DISCONNECT:
		s.closedInHandshake(t, broker, "it sent a DISCONNECT")
		return nil
	}
	return s.handshake.keepUntilConnack(p)
}

func (s *Session) onConnack(t *turn.Turn, p *packet) error {
	h := s.handshake
	asked := h.broker.version
	spoken := asked
	if asked == codec.V5 && p.Remaining == 2 { // too short for MQTT 5
		spoken = codec.V311
	}
	var connack codec.Connack
	err := connack.Decode(spoken, p.body())
	hasCode := p.Remaining >= 2
	tolerated := hasCode && s.tolerates(h.broker)
	if err != nil && !tolerated {
		return err
	}
	agreed := s.agreeOnVersion(t, &connack, spoken)
	if !agreed {
		return nil
	}
	switch {
	case connack.Code != codeSuccess:
		s.host.ConnectAnswered()
		s.setReason(reason.BrokerRefused, fmt.Sprintf("CONNACK %#02x", connack.Code))
		h.passRefusal(t, &connack, spoken)
		s.close(t)
	case h.needsSecondConnect(&connack):
		h.noteWiped()
		h.broker.send(t, []byte(disconnectPacket))
		t.End[broker] = turn.Shut
		s.enter(awaitRedial, t.Now+redialTime)
	default:
		s.accept(t, &connack, p.raw)
	}
	return nil
}

// sentNothing reports whether the client is no more than a port probe so far.
func (s *Session) sentNothing() bool {
	return s.phase == awaitConnect && s.peers[client].partial == nil
}

func (s *Session) closedInHandshake(t *turn.Turn, side turn.Side, detail string) {
	h := s.handshake
	switch {
	case s.sentNothing():
		s.close(t)
	case s.phase == awaitConnect:
		s.refuse(t, reason.MalformedPacket, "closed in the middle of its CONNECT")
	case side == client:
		h.clientClosed = true
		if len(h.early) == 0 {
			s.host.GaveUp()
		}
		if s.phase == awaitConnack {
			s.phaseDeadline = turn.Earlier(s.phaseDeadline, h.connackDueAt(t.Now))
		}
	case s.phase == awaitRedial:
		s.dial(t, DialAgain)
	case s.phase == awaitConnack:
		s.closedWithoutConnack(t, detail)
	}
}

// accept opens the connection, and handles what the client sent while it waited.
func (s *Session) accept(t *turn.Turn, connack *codec.Connack, raw []byte) {
	h := s.handshake
	if assigned, ok := connack.Properties.Find(codec.AssignedClientID); ok {
		h.clientID = string(assigned.Data)
	}
	shared, ok := s.host.Accepted(h.clientID)
	if !ok {
		h.broker.send(t, []byte(disconnectPacket)) // a client that was never let in has no will
		s.refuse(t, reason.QuotaConnections, "")
		return
	}
	connack.SessionPresent = h.sessionPresent(connack)
	agreed := h.negotiate(connack.Properties)
	h.sendAcceptance(t, connack, raw, agreed)
	s.legacy = h.resume(connack)
	s.flows[broker].shared = shared
	s.applyTerms(agreed)
	_, s.flows[client].receiveMaximumStated = h.connect.Properties.Find(codec.ReceiveMaximum)
	s.applyLimits(t.Now)
	s.applyBackpressure(false)

	if s.drain != nil {
		s.enter(draining, 0)
	} else {
		s.enter(open, 0)
	}
	h.client.lastRead = t.Now
	h.client.pausedAt = t.Now
	s.openRecord(t.Now, h, connack)
	s.counters.Accepted.Add(1)

	s.input(t, broker, h.brokerEarly)
	s.replayEarly(t, h.early)
	if h.clientClosed {
		s.onClose(t, client, "")
	}
}

// replayEarly handles what the client sent before its CONNACK.
func (s *Session) replayEarly(t *turn.Turn, early []byte) {
	s.replaying = true
	s.input(t, client, early)
	s.replaying = false
	if p := &s.peers[client]; p.paused || p.inputMemory() > 0 { // there is more of it in the socket
		s.backlogUntil = t.Now + backlogTime
	}
}
