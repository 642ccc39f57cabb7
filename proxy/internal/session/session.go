package session

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/bridge"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

const (
	client = turn.Client
	broker = turn.Broker
)

// Session implements turn.Handler.
type Session struct {
	environment

	peers [2]peer
	flows [2]flow // by receiving side

	handshake *handshake // until the broker accepts
	legacy    *legacy    // for an MQTT 5 client on a 3.x broker
	aliases   bridge.InboundAliases
	ending    ending
	drain     *drain // once sluice is stopping
	budget    budget
	pings     pings

	phaseDeadline time.Duration
	brokerHeardAt time.Duration
	backlogUntil  time.Duration // what is read before this may have been sent before the CONNACK

	// The client's limits, fixed at the CONNACK. No reload changes them.
	receiveMaximum uint16
	maximumQoS     byte

	phase           phase
	replaying       bool // handling what the client sent before its CONNACK
	readBeforeDrain bool // handling what had been read when a drain began
	connected       bool // as the gauge has it
}

// New returns a session that expects a CONNECT before deadline. Should the client then close, the broker
// has connectTimeout to answer. It counts in counters until its client is identified.
func New(host Host, server *ServerState, counters *stats.Counters, deadline, connectTimeout time.Duration) *Session {
	s := &Session{
		environment:   environment{host: host, server: server, counters: counters},
		phase:         awaitConnect,
		phaseDeadline: deadline,
	}
	for _, side := range sides {
		s.peers[side] = peer{side: side, maySend: maxConnect, accepts: maxPacket, maximumQoS: 2}
		s.flows[side].traffic = &server.noTraffic
		s.flows[side].route = route{env: &s.environment, sender: &s.peers[side.Other()], receiver: &s.peers[side], to: side}
	}
	s.handshake = &handshake{env: &s.environment, client: &s.peers[client], broker: &s.peers[broker], timeout: connectTimeout}
	return s
}

var sides = [2]turn.Side{client, broker}

// Receive implements turn.Handler.
func (s *Session) Receive(t *turn.Turn, from turn.Side, data []byte) {
	s.peers[from].lastRead = t.Now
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
	s.peers[to].writeClosed = true
	s.peers[to].hangUp(t.Now)
	s.flows[to].abandon()
	s.advance(t)
}

// Tick implements turn.Handler.
func (s *Session) Tick(t *turn.Turn) {
	s.expire(t)
	s.advance(t)
}

// Settle implements turn.Handler.
func (s *Session) Settle(t *turn.Turn) turn.Wants {
	s.noteUnsent(t)
	s.chargeMemory()
	s.noteTables()
	s.noteGrowth(t.Now)
	read := s.decideReading(t)
	for range 2 { // a loan may end, and the next begin
		loanChanged := s.settleClaim(t.Now)
		if !loanChanged {
			break
		}
		read = s.decideReading(t)
	}
	for side := range s.flows {
		s.flows[side].watchWindow(t.Now)
	}
	s.flows[broker].settleShared(t.Now)
	s.settleProtection(t.Now)
	s.report(t.Now)
	return turn.Wants{Read: read, Deadline: s.deadline(t.Now)}
}

// Reconfigure applies a reload. Windows, rates and buffers change; what a peer was told stays.
func (s *Session) Reconfigure(t *turn.Turn, settings Settings) {
	if s.phase == awaitConnect || s.phase == closed {
		return
	}
	s.applySettings(settings)
	if s.phase.established() {
		s.applyLimits(t.Now)
		s.applyBackpressure(true)
	}
	s.advance(t)
}

func (s *Session) applySettings(settings Settings) {
	s.clearGauges() // they are in the old policy's counters
	s.policy = settings.Policy
	s.upstream = settings.Upstream
	s.counters = settings.Counters
}

func (s *Session) applyLimits(now time.Duration) {
	s.flows[client].applyLimits(now, &s.policy.ToClient)
	s.flows[broker].applyLimits(now, &s.policy.ToBroker)
}

// advance ends every event: it forwards what may go, and moves a close along.
func (s *Session) advance(t *turn.Turn) {
	if s.phase.established() {
		s.forwardAll(t)
	}
	if s.phase.established() {
		if s.legacy != nil && s.legacy.changed {
			s.writeRecord(t.Now)
		}
		s.sendProofPing(t)
	}
	switch s.phase {
	case draining:
		s.advanceDrain(t)
	case flushing:
		s.advanceFlush(t)
	}
	s.traceOutput(t)
	for side := range s.peers {
		s.peers[side].settleOutput(t)
		if n := len(t.Out[side]); n > 0 {
			s.counters.Flows[side].Bytes.Add(int64(n))
		}
	}
	if p := s.flows[client].protection; p != nil {
		p.written += int64(len(t.Out[client]))
	}
}

// forwardAll forwards what may go. That makes room for input that has had to wait, which may hold acks that let more go.
func (s *Session) forwardAll(t *turn.Turn) {
	for again := true; again && s.phase.established(); {
		s.flows[broker].forwardHeld(t)
		s.flows[client].forwardHeld(t)
		again = s.resumeInput(t, client) || s.resumeInput(t, broker)
	}
}

// Closed reports whether the session has ended.
func (s *Session) Closed() bool { return s.phase == closed }

// Free returns all that the session has charged or counted. It is the last call, and is sound in any phase.
func (s *Session) Free() {
	s.flows[client].endProtection()
	s.clearGauges()
	s.dropClaim()
	s.budget.charge(s.server.Memory, 0, 0)
}
