package session

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/handshake"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/ledger"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/rules"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// redialTime is how long a broker gets to close after sluice's DISCONNECT, before it is dialled again.
const redialTime = 2 * time.Second

func (s *Session) onConnect(t *turn.Turn, p *peer.Packet) error {
	h := s.handshake
	if err := h.ReadConnect(p); err != nil {
		return err
	}
	settings, refusal := s.host.Identify(h.Connect(), h.ClientID())
	s.clearGauges() // they are in the counters of clients without a policy
	s.env.Settings = settings
	if f := &s.flows[broker]; f.Traced() {
		f.TraceReceived(t.Now, p)
	}
	if err := h.CheckConnect(); err != nil {
		return err
	}
	if refusal.Reason != reason.None {
		s.refuse(t, refusal.Reason, refusal.Detail)
		return nil
	}
	s.dial(t, handshake.DialFirst)
	return nil
}

// dial gives up the broker's connection, if there is one, and asks for another.
func (s *Session) dial(t *turn.Turn, why handshake.Dial) {
	s.intake.Drop(broker)
	if why != handshake.DialFirst {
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
	h.Dialled(t.Now, record)
	s.enter(awaitConnack, h.ConnackDueAt(t.Now))
	if err := h.SendConnect(t); err != nil {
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
	s.handshake.SendRefusal(t, r)
	s.close(t)
}

// refuseAndCount refuses a client through no fault of its own, and counts the messages that it sent early as unflushed.
func (s *Session) refuseAndCount(t *turn.Turn, r reason.Reason) {
	s.flows[broker].CountUnflushed(s.handshake.EarlyMessages())
	s.refuse(t, r, "")
}

func (s *Session) passEarlyAuth(t *turn.Turn) {
	if s.phase != awaitConnack {
		return
	}
	if err := s.handshake.PassEarlyAuth(t); err != nil {
		s.closeOnError(t, client, err)
	}
}

// earlyBytes is how much the client has sent that waits for its CONNACK.
func (s *Session) earlyBytes() int {
	if s.handshake == nil {
		return 0
	}
	return len(s.handshake.Early())
}

// follow does what the handshake has made of the broker's answer. raw is that answer, if it was a packet.
func (s *Session) follow(t *turn.Turn, outcome handshake.Outcome, raw []byte) {
	switch outcome.Next {
	case handshake.Authenticate:
		s.phaseDeadline = s.handshake.ConnackDueAt(t.Now)
	case handshake.Redial:
		s.dial(t, outcome.Dial)
	case handshake.AwaitClose:
		t.End[broker] = turn.Shut
		s.enter(awaitRedial, t.Now+redialTime)
	case handshake.Refuse:
		s.refuse(t, outcome.Reason, outcome.Detail)
	case handshake.Close:
		s.setReason(outcome.Reason, outcome.Detail)
		s.close(t)
	case handshake.Accept:
		s.accept(t, outcome, raw)
	}
}

// sentNothing reports whether the client is no more than a port probe so far.
func (s *Session) sentNothing() bool {
	return s.phase == awaitConnect && !s.intake.HalfRead(client)
}

func (s *Session) closedInHandshake(t *turn.Turn, side turn.Side, detail string) {
	h := s.handshake
	switch {
	case s.sentNothing():
		s.close(t)
	case s.phase == awaitConnect:
		s.refuse(t, reason.MalformedPacket, "closed in the middle of its CONNECT")
	case side == client:
		h.OnClientClose()
		if s.phase == awaitConnack {
			s.phaseDeadline = turn.Earlier(s.phaseDeadline, h.ConnackDueAt(t.Now))
		}
	case s.phase == awaitRedial:
		s.dial(t, handshake.DialAgain)
	case s.phase == awaitConnack:
		s.follow(t, h.OnBrokerClose(detail), nil)
	}
}

// accept opens the connection, and handles what the peers sent while they waited.
func (s *Session) accept(t *turn.Turn, accepted handshake.Outcome, connack []byte) {
	h := s.handshake
	shared, ok := s.host.Accepted(h.ClientID())
	if !ok {
		s.env.Peers[broker].Send(t, []byte(peer.NormalDisconnect)) // a client that was never let in has no will
		s.refuse(t, reason.QuotaConnections, "")
		return
	}
	terms := h.Accept(t, accepted, connack)
	s.legacy = terms.Legacy
	s.rules = rules.New(&s.env, &s.flows, s.legacy, terms.Rules)
	s.flows[client].Open(terms.Flows[client], nil)
	s.flows[broker].Open(terms.Flows[broker], shared)
	if s.legacy.WillDelay() > 0 {
		s.intake.NoteDelayedWill()
	}
	s.flows[client].SetSubscriber(s.host.Resume(t.Now, s.env.AccountSettings(), terms.Start))
	s.applySettings(t.Now)

	if s.drain != nil {
		s.enter(draining, 0)
	} else {
		s.enter(open, 0)
	}
	switch {
	case s.legacy != nil:
		s.legacy.OpenRecord(t.Now, terms.Effect)
	case s.env.KeepsRecords(): // a blank record replaces what an earlier connection left
		s.host.Remember(ledger.Record{Effect: terms.Effect})
	}
	s.env.Counters.Accepted.Add(1)

	s.input(t, broker, h.BrokerEarly())
	s.intake.BeginReplay()
	s.input(t, client, h.Early())
	s.intake.EndReplay(t.Now)
	if h.ClientClosed() {
		s.onClose(t, client, "")
	}
}
