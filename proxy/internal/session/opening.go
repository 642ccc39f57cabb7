package session

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/proxy/internal/ledger"
	"github.com/mqtt-sluice/sluice/proxy/internal/reason"
	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

const (
	codeOldVersion = 0x01 // a 3.x broker's CONNACK for a version that it lacks
	// restartTime is how long a broker gets to close after sluice's DISCONNECT, before it is dialled again.
	restartTime = 2 * time.Second
	// backlogTime is how much reading it may take to get through what a client sent before its CONNACK.
	backlogTime = time.Second
)

// opening is the state that is needed only until the broker accepts.
type opening struct {
	raw      []byte // the client's CONNECT
	connect  codec.Connect
	clientID string // the client's own, or the one to assign
	early    []byte // what the client has sent since
	scanned  int    // how much of early is known to hold no AUTH
	record   *ledger.Record
	timeout  time.Duration

	clientClosed bool
	guessing     bool // the broker's version is being found out, and is worth remembering
	fresh        bool // the session is to start anew
	wiped        bool // the broker is known to have no old session
	wiping       bool // this connect is only to make it so
	persistent   bool // this connect asks the broker to keep the session
}

func (s *Session) onConnect(t *turn.Turn, p *packet) error {
	o := s.opening
	o.raw = bytes.Clone(p.raw)
	c := &o.connect
	err := c.Decode(o.raw[p.Len:])
	s.peers[client].version = c.Version
	if err != nil {
		return err
	}
	if o.clientID = string(c.ClientID); o.clientID == "" {
		o.clientID = "sluice" + rand.Text()[:17] // every broker takes 23 letters and digits [MQTT-3.1.3-5]
	}
	s.adopt(s.host.Identify(c, o.clientID))
	s.peers[client].accepts = int(min(c.Properties.Number(codec.MaximumPacketSize, maxPacket), maxPacket))
	if err := s.capWill(); err != nil {
		return err
	}
	if s.upstream.Protocol == config.Protocol31 || s.upstream.Protocol == config.Protocol311 {
		if err := s.checkBridgeable(); err != nil {
			return err
		}
	}
	s.dial(t, DialFirst)
	return nil
}

// checkBridgeable refuses what a 3.x broker cannot be given. It comes before the dial where the broker's version is set.
func (s *Session) checkBridgeable() error {
	if s.opening.authenticating() {
		return faultf(reason.EnhancedAuthentication, "the broker does not speak MQTT 5")
	}
	if _, ok := s.opening.connect.Properties.Find(codec.AuthenticationData); ok {
		return faultf(reason.ProtocolError, "Authentication Data without a method")
	}
	if will := s.opening.connect.Will; will != nil && s.upstream.Properties == config.PropertiesReject &&
		len(codec.Properties(nil).WithAll(will.Properties, codec.WillDelay)) > 0 {
		return faultf(reason.PropertiesRejected, "the will has properties")
	}
	return nil
}

func (o *opening) authenticating() bool {
	_, ok := o.connect.Properties.Find(codec.AuthenticationMethod)
	return ok
}

// dial gives up the broker's connection, if there is one, and asks for another.
func (s *Session) dial(t *turn.Turn, why Dial) {
	s.dropPartial(broker)
	if why != DialFirst {
		t.End[broker] = turn.Close
	}
	s.phase, s.until = dialling, 0
	s.host.Dial(why)
}

// Dialled answers Host.Dial. The first time, record is what is remembered of the client's session, if anything.
func (s *Session) Dialled(t *turn.Turn, record *ledger.Record) {
	if s.phase != dialling {
		t.End[broker] = turn.Abort
		return
	}
	o, b := s.opening, &s.peers[broker]
	if b.version == 0 {
		b.version = s.firstVersion()
		// A bridge's level may be refused where the plain one is not, so it proves nothing.
		o.guessing = b.version == codec.V5 && s.upstream.Protocol == config.ProtocolAuto && !o.connect.Bridge
		o.record = record
		o.fresh = o.connect.CleanStart || record != nil && !record.End.IsZero() && !s.wall(t.Now).Before(record.End)
	}
	b.deaf, b.hungUp = false, false
	s.phase, s.until = connecting, t.Now+o.timeout
	if limit := s.upstream.AckTimeout; limit > 0 && limit < o.timeout {
		s.until = t.Now + limit
	}
	if err := s.sendConnect(t); err != nil {
		s.blame(t, client, err)
	} else {
		s.passAuth(t)
	}
	s.advance(t)
}

func (s *Session) firstVersion() codec.Version {
	switch own := s.peers[client].version; {
	case own == codec.V5:
		return s.host.Newest()
	case s.upstream.Protocol == config.ProtocolAuto:
		return own
	}
	return min(s.host.Newest(), codec.V311)
}

// Refuse answers Host.Dial when there is to be no connection.
func (s *Session) Refuse(t *turn.Turn, r reason.Reason, detail string) {
	if s.phase == dialling {
		s.refuse(t, r, detail)
		s.advance(t)
	}
}

// holdEarly keeps what a client sends before its CONNACK, unread, as there is no telling yet what to make of it.
func (s *Session) holdEarly(t *turn.Turn, data []byte) {
	s.opening.early = append(s.opening.early, data...)
	s.passAuth(t)
}

// passAuth takes the AUTH packets out of what is held: the broker's verdict waits for them.
func (s *Session) passAuth(t *turn.Turn) {
	o := s.opening
	for s.phase == connecting && o.authenticating() {
		rest := o.early[o.scanned:]
		h, err := codec.ReadHeader(rest)
		if err != nil || h.Size() > len(rest) {
			return
		}
		if h.Type != codec.AUTH {
			o.scanned += h.Size()
			continue
		}
		if err = h.Check(codec.V5); err == nil {
			err = s.onAuth(t, client, &packet{h, rest[:h.Size()]})
		}
		if err != nil {
			s.blame(t, client, err)
			return
		}
		o.early = slices.Delete(o.early, o.scanned, o.scanned+h.Size())
	}
}

// onVerdict handles what the broker sends in answer to a CONNECT.
func (s *Session) onVerdict(t *turn.Turn, p *packet) error {
	o, b := s.opening, &s.peers[broker]
	switch p.Type {
	case codec.AUTH:
		s.until = t.Now + o.timeout
		return s.onAuth(t, broker, p)
	case codec.DISCONNECT:
		s.closedWhileOpening(t, broker, "it sent a DISCONNECT")
		return nil
	case codec.CONNACK:
	default:
		return faultf(reason.ProtocolError, "%v before the CONNACK", p.Type)
	}
	spoken := b.version
	if spoken == codec.V5 && p.Remaining == 2 {
		spoken = codec.V311
	}
	var verdict codec.Connack
	if err := verdict.Decode(spoken, p.body()); err != nil {
		return err
	}
	oldVersion := verdict.Code == codeOldVersion
	switch {
	case oldVersion && s.detecting() && b.version > codec.V31:
		b.version--
		o.guessing = !o.connect.Bridge
		s.dial(t, DialAgain)
		return nil
	case spoken != b.version && s.detecting():
		s.closedWhileOpening(t, broker, "") // it misread the CONNECT, so its answer means nothing
		return nil
	case oldVersion, spoken != b.version && verdict.Code == codeSuccess:
		s.refuse(t, reason.UnsupportedVersion, fmt.Sprintf("the broker does not speak MQTT %v: check the upstream's protocol", b.version))
		return nil
	case o.guessing:
		o.guessing = false
		s.host.Learn(b.version)
	}
	switch {
	case verdict.Code != codeSuccess:
		s.passRefusal(t, &verdict, spoken)
	case o.wiping, s.legacy != nil && o.persistent && s.legacy.expiry == 0 && !verdict.SessionPresent && b.version != codec.V31:
		// The second case found no session to resume, and has made one that nobody wants kept.
		o.fresh, o.wiped = true, true
		s.send(t, broker, []byte(disconnectPacket))
		t.End[broker] = turn.Shut
		s.phase, s.until = restarting, t.Now+restartTime
	default:
		s.accept(t, &verdict, p.raw)
	}
	return nil
}

func (s *Session) detecting() bool {
	return s.upstream.Protocol == config.ProtocolAuto && s.peers[client].version == codec.V5
}

func (s *Session) closedWhileOpening(t *turn.Turn, side turn.Side, detail string) {
	o := s.opening
	switch {
	case s.phase == greeting && s.peers[client].partial == nil:
		s.close(t) // a port probe
	case s.phase == greeting:
		s.refuse(t, reason.MalformedPacket, "closed in the middle of its CONNECT")
	case side == client:
		if o.clientClosed = true; len(o.early) == 0 {
			s.host.GaveUp()
		}
	case s.phase == restarting:
		s.dial(t, DialAgain)
	case s.phase == connecting && s.detecting() && s.peers[broker].version == codec.V5:
		s.peers[broker].version = codec.V311
		s.dial(t, DialIfLegacy)
	case s.phase == connecting:
		if detail != "" {
			detail = ": " + detail
		}
		s.refuse(t, reason.BrokerClosed, "the broker closed without a CONNACK"+detail)
	}
}

// accept opens the connection, and handles what the client sent while it waited.
func (s *Session) accept(t *turn.Turn, verdict *codec.Connack, raw []byte) {
	o := s.opening
	if assigned, ok := verdict.Properties.Find(codec.AssignedClientID); ok {
		o.clientID = string(assigned.Data)
	}
	shared, ok := s.host.Accepted(o.clientID)
	if !ok {
		s.send(t, broker, []byte(disconnectPacket)) // a client that was never let in has no will
		s.refuse(t, reason.QuotaConnections, "")
		return
	}
	s.shared, verdict.SessionPresent = shared, verdict.SessionPresent && !o.wiped
	s.sendConnack(t, verdict, raw)
	resumed := verdict.SessionPresent || s.peers[broker].version == codec.V31 && !o.fresh // 3.1 does not say
	if s.legacy != nil && resumed && o.record != nil {
		s.legacy.filters.Restore(o.record.Subscriptions)
		s.measureTables()
	}
	s.phase, s.until, s.opening = open, 0, nil
	s.peers[client].heard, s.peers[client].pausedAt = t.Now, t.Now
	s.applyLimits(t.Now)
	s.remember(t.Now)
	s.counters.Accepted.Add(1)

	s.replaying = true
	s.input(t, client, o.early)
	if s.replaying = false; s.peers[client].paused || s.peers[client].partial != nil {
		s.backlogUntil = t.Now + backlogTime
	}
	if o.clientClosed {
		s.leave(t, client, reason.ClientClosed, "")
	}
}

func (s *Session) openingTimedOut(t *turn.Turn) {
	switch s.phase {
	case greeting:
		s.refuse(t, reason.ConnectTimeout, "no whole CONNECT in time")
	case connecting:
		s.refuse(t, reason.BrokerUnreachable, "the broker sent no CONNACK in time")
	case restarting:
		s.dial(t, DialAgain)
	}
}
