// Package session is one connection's protocol: bytes and time in, bytes and a deadline out.
// It has no socket, goroutine, lock or clock, so the same code runs under an event loop,
// under goroutines and under a simulator. What it needs from outside it asks of its Host.
package session

import (
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/bridge"
	"github.com/mqtt-sluice/sluice/proxy/internal/reason"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

const (
	client = turn.Client
	broker = turn.Broker
)

type phase uint8

const (
	greeting   phase = iota // waiting for the CONNECT
	dialling                // waiting for the host
	connecting              // waiting for the CONNACK
	restarting              // waiting for the broker to close, so as to connect again
	open
	flushing  // one peer is gone, and what it sent is on its way
	willDelay // the client is gone, and its will must not fire yet
	parting   // waiting for the broker to close
	closed
)

// peer is what the session knows of one side.
type peer struct {
	partial   []byte // the start of a packet that is not whole yet
	heard     time.Duration
	written   time.Duration
	pausedAt  time.Duration // when reading last stopped
	resumedAt time.Duration
	unsent    int
	answers   int // bytes of sluice's own answers among the unsent
	maxPacket int // the largest packet it may send
	accepts   int // the largest packet it may be sent
	keepAlive uint16
	version   codec.Version
	paused    bool
	hungUp    bool // its close lies behind what is still to be read
	gone      bool // nothing more comes from it
	deaf      bool // nothing more goes to it
}

// Session implements turn.Handler.
type Session struct {
	host     Host
	commons  *Commons
	counters *stats.Counters
	policy   *policy.Policy
	upstream *config.Upstream
	shared   Shared // from acceptance until the broker is gone

	peers [2]peer
	flows [2]flow // by receiving side

	opening    *opening // until the broker accepts
	legacy     *legacy  // for an MQTT 5 client on a 3.x broker
	aliasesIn  bridge.InboundAliases
	aliasesOut bridge.OutboundAliases
	ending     ending
	budget     budget

	until        time.Duration // the end of this phase
	backlogUntil time.Duration // what is read before this may have been sent before the CONNACK
	pings        int32         // the client's, sent on and not yet answered

	// What the peers were told at connect, which no reload changes.
	receiveMaximum uint16
	aliasMaximum   uint16 // the client's
	maximumQoS     byte
	brokerQoS      byte

	phase           phase
	replaying       bool // handling what the client sent before its CONNACK
	connected       bool // as the gauge has it
	droppedNoted    bool
	ackTimeoutNoted bool
}

// New returns a session that expects a CONNECT before deadline, and then gives the broker
// connectTimeout to answer. It counts in counters until its client is identified.
func New(host Host, commons *Commons, counters *stats.Counters, deadline, connectTimeout time.Duration) *Session {
	s := &Session{host: host, commons: commons, counters: counters, until: deadline}
	s.opening = &opening{timeout: connectTimeout}
	s.flows[client].to, s.flows[broker].to = client, broker
	s.peers[client].maxPacket, s.peers[broker].maxPacket = maxConnect, maxConnect
	s.peers[client].accepts, s.peers[broker].accepts = maxPacket, maxPacket
	return s
}

// Receive implements turn.Handler.
func (s *Session) Receive(t *turn.Turn, from turn.Side, data []byte) {
	s.peers[from].heard = t.Now
	s.budget.progressed()
	s.input(t, from, data)
	s.advance(t)
}

// EOF implements turn.Handler.
func (s *Session) EOF(t *turn.Turn, from turn.Side, err error) {
	detail := ""
	if err != nil {
		detail = err.Error()
	}
	switch {
	case s.phase < open:
		s.closedWhileOpening(t, from, detail)
	case from == client:
		s.leave(t, client, reason.ClientClosed, detail)
	default:
		s.leave(t, broker, reason.BrokerClosed, detail)
	}
	s.advance(t)
}

// WriteFailed implements turn.Handler. What the peer had already sent is still read, up to its EOF.
func (s *Session) WriteFailed(t *turn.Turn, to turn.Side, _ error) {
	s.peers[to].deaf, s.peers[to].hungUp = true, true
	s.abandon(&s.flows[to])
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
	s.charge()
	read := s.decideReading(t)
	if s.shared != nil {
		s.shared.Settle(t.Now, s.flows[broker].heldBy, s.oldestSample())
	}
	s.report(t.Now)
	return turn.Wants{Read: read, Deadline: s.deadline(t.Now)}
}

// Reconfigure applies a reload. Windows, rates and buffers change; what a peer was told stays.
func (s *Session) Reconfigure(t *turn.Turn, settings Settings) {
	if s.phase == greeting || s.phase == closed {
		return
	}
	s.adopt(settings)
	if s.phase >= open {
		s.applyLimits(t.Now)
	}
	s.advance(t)
}

// advance ends every event: it sends what may now go, and moves a close along.
func (s *Session) advance(t *turn.Turn) {
	if s.phase >= open && s.phase < closed {
		s.pump(t, &s.flows[broker])
		s.pump(t, &s.flows[client])
		if s.legacy != nil && s.legacy.changed {
			s.remember(t.Now)
		}
		if s.ending.drainBy != 0 {
			s.advanceDrain(t)
		}
		if s.phase == flushing {
			s.advanceFlush(t)
		}
	}
	for side := range s.peers {
		if n := len(t.Out[side]); n > 0 {
			s.peers[side].written = t.Now
			s.counters.Flows[side].Bytes.Add(int64(n))
		}
	}
}

// send passes bytes to a peer.
func (s *Session) send(t *turn.Turn, to turn.Side, packet []byte) {
	if !s.peers[to].deaf {
		t.Out[to] = append(t.Out[to], packet...)
	}
}

// answer sends a packet of sluice's own in reply to the peer's.
func (s *Session) answer(t *turn.Turn, to turn.Side, packet []byte) {
	s.peers[to].answers += len(packet)
	s.send(t, to, packet)
}

// uninformed reports whether the client may have sent the present packet before it was told its limits.
func (s *Session) uninformed(now time.Duration) bool { return s.replaying || now < s.backlogUntil }

func (s *Session) observing() bool { return s.policy.Mode == policy.Observe }

// enforces reports whether a limit that traffic has just met binds it, and counts it if not.
func (s *Session) enforces(limit stats.Limit) bool {
	if s.observing() {
		s.counters.Observed[limit].Add(1)
		return false
	}
	return true
}

func (s *Session) wall(now time.Duration) time.Time { return s.commons.Epoch.Add(now) }

func seconds[N uint16 | uint32](n N) time.Duration { return time.Duration(n) * time.Second }
