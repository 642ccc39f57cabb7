package session

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/environment"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/handshake"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/intake"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/legacy"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/rules"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/tracing"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

const (
	client = turn.Client
	broker = turn.Broker
)

// Session implements turn.Handler.
type Session struct {
	host   Host
	server *ServerState

	env       environment.Environment
	intake    intake.Intake
	flows     [2]flow.Flow         // by receiving side
	handshake *handshake.Handshake // until the broker accepts
	rules     rules.Rules          // from then on
	legacy    *legacy.Client       // for an MQTT 5 client on a 3.x broker
	pings     pings
	ending    ending
	drain     *drain // once sluice is stopping

	phaseDeadline time.Duration
	brokerHeardAt time.Duration
	phase         phase
	connected     bool // as the gauge has it
}

// New returns a session that expects a CONNECT before deadline. Should the client then close, the broker
// has connectTimeout to answer. It counts in counters until its client is identified.
func New(host Host, server *ServerState, counters *stats.Counters, deadline, connectTimeout time.Duration) *Session {
	s := &Session{host: host, server: server, phase: awaitConnect, phaseDeadline: deadline}
	s.env = environment.Environment{Host: host, Server: &server.Server, Settings: environment.Settings{Counters: counters}}
	for _, side := range turn.Sides {
		s.env.Peers[side] = peer.New(side)
		s.flows[side] = flow.New(&s.env, side)
	}
	s.intake = intake.New(&s.env, &s.flows, &server.buffers)
	s.handshake = handshake.New(&s.env, host, connectTimeout)
	s.pings = pings{toClient: &s.flows[client]}
	return s
}

// Receive implements turn.Handler.
func (s *Session) Receive(t *turn.Turn, from turn.Side, data []byte) {
	s.env.Peers[from].NoteRead(t.Now)
	if from == broker {
		s.brokerHeardAt = t.Now
	}
	s.input(t, from, data)
	s.advance(t)
}

// EOF implements turn.Handler.
func (s *Session) EOF(t *turn.Turn, from turn.Side, err error) {
	detail := ""
	if err != nil {
		detail = err.Error()
	}
	if s.phase.handshaking() {
		s.closedInHandshake(t, from, detail)
	} else {
		s.onClose(t, from, detail)
	}
	s.advance(t)
}

// WriteFailed implements turn.Handler. What the peer had already sent is still read, up to its EOF.
func (s *Session) WriteFailed(t *turn.Turn, to turn.Side, _ error) {
	s.env.Peers[to].CloseWrite()
	s.env.Peers[to].HangUp(t.Now)
	s.flows[to].Abandon(t.Now)
	s.advance(t)
}

// Tick implements turn.Handler.
func (s *Session) Tick(t *turn.Turn) {
	s.expire(t)
	s.advance(t)
}

// Settle implements turn.Handler.
func (s *Session) Settle(t *turn.Turn) (wants turn.Wants) {
	toClient := &s.flows[client]
	toBroker := &s.flows[broker]
	toClient.NoteUnsent(t)
	toBroker.NoteUnsent(t)
	topics := s.rules.Memory() + toClient.AliasMemory()
	switch {
	case s.phase.handshaking():
		maySend := [2]bool{client: !s.handshake.ClientClosed(), broker: s.phase.brokerIsDialled()}
		wants.Read = s.intake.SettleOpening(t, s.handshake.Memory(), maySend, s.Room)
		wants.Deadline = turn.Earlier(s.phaseDeadline, s.drain.dueAt(t.Now))
	case s.phase == closed:
		s.intake.SettleClosed(t.Now, topics)
	default:
		wants.Read = s.intake.Settle(t, topics)
		toClient.WatchWindow(t.Now)
		toBroker.WatchWindow(t.Now)
		sharedDueAt := toBroker.SettleShared(t.Now)
		accountDueAt := toClient.SettleSubscriber(t.Now, s.pings.answered)
		wants.Deadline = turn.Earlier(s.deadline(t.Now), turn.Earlier(sharedDueAt, accountDueAt))
	}
	toClient.Report(t.Now, 0)
	toBroker.Report(t.Now, s.earlyBytes())
	s.showConnected(s.phase.established() && !s.env.Peers[client].ReadClosed())
	return wants
}

// Room is how many bytes may be read from a peer now. Memory may have become short since Settle.
func (s *Session) Room(side turn.Side) int {
	switch {
	case side == client && s.phase.holdsClientInput():
		return s.intake.RoomBeforeConnack(s.earlyBytes(), s.handshake.Authenticating())
	case s.phase.handshaking():
		return s.intake.RoomInHandshake(side)
	}
	return s.intake.Room(side)
}

// Reconfigure applies a reload. Windows, rates and buffers change; what a peer was told stays.
func (s *Session) Reconfigure(t *turn.Turn, settings environment.Settings) {
	if s.phase == awaitConnect || s.phase == closed {
		return
	}
	s.clearGauges() // they are in the old policy's counters
	s.env.Settings = settings
	if s.phase.established() {
		s.applySettings(t.Now)
	}
	s.advance(t)
}

// applySettings fits the parts of an established session to the settings in force.
func (s *Session) applySettings(now time.Duration) {
	toClient := &s.flows[client]
	toClient.ApplyLimits(now, &s.env.Policy.ToClient)
	s.flows[broker].ApplyLimits(now, &s.env.Policy.ToBroker)
	s.rules.Configure()
	if subscriber := toClient.Subscriber(); subscriber != nil {
		subscriber.Configure(now, s.env.AccountSettings())
	} else if s.env.Policy.Backpressure != nil {
		s.openAccount(now)
	}
}

// openAccount makes the client a subscriber, unless it is one already or will get no more deliveries.
func (s *Session) openAccount(now time.Duration) {
	toClient := &s.flows[client]
	if toClient.Subscriber() != nil || !toClient.Accepting() || s.env.Peers[broker].ReadClosed() {
		return
	}
	subscriber := s.host.Subscribe(now, s.env.AccountSettings(), s.env.Peers[client].SessionExpiry > 0)
	subscriber.Pinged(now, s.pings.sent)
	toClient.SetSubscriber(subscriber)
}

// SetTracer starts a trace, or with nil ends it. It may be called during an event, also from Host.Identify,
// and the trace then begins with the CONNECT.
func (s *Session) SetTracer(tracer tracing.Tracer) {
	s.flows[client].SetTracer(tracer)
	s.flows[broker].SetTracer(tracer)
}

// advance ends every event: it forwards what may go, and moves a close along.
func (s *Session) advance(t *turn.Turn) {
	// Forwarding makes room for input that has had to wait, which may hold acks that let more go.
	for again := true; again && s.phase.established(); {
		s.flows[broker].ForwardHeld(t)
		s.flows[client].ForwardHeld(t)
		hasInput := s.intake.HasInput(client) || s.intake.HasInput(broker)
		again = hasInput && (s.resumeInput(t, client) || s.resumeInput(t, broker))
	}
	if s.phase.established() {
		s.legacy.UpdateRecord(t.Now)
		s.pings.sendProof(t)
	}
	switch s.phase {
	case draining:
		s.advanceDrain(t)
	case flushing:
		s.advanceFlush(t)
	}
	s.flows[broker].TraceOutput(t)
	s.flows[client].TraceOutput(t)
	s.flows[client].SettleOutput(t)
	s.flows[broker].SettleOutput(t)
}

// Free returns all that the session has charged or counted. It is the last call, and is sound in any phase.
func (s *Session) Free() {
	s.flows[client].EndSubscriber(s.brokerHeardAt)
	s.clearGauges()
	s.intake.Free()
}
