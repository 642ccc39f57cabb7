package session_test

import (
	"bytes"
	"encoding/binary"
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

// note is one numbered message, and what both of its ends know of it.
type note struct {
	codec.Publish
	serial int
	raw    []byte
	end    int // where it ends in its sender's stream

	sentOnAt   byte // its QoS as the receiver got it
	sentOnWhen time.Duration
	sentOn     bool
	written    bool // the receiver's socket has taken it
	answered   bool // the receiver has sent its PUBACK or PUBREC
	refused    bool // with an error
	gotRelease bool
	finished   bool // the receiver is done with it

	gotReceived bool // the sender has its PUBREC
	released    bool // the sender has sent its PUBREL
	resumed     bool // that PUBREC came on an earlier connection
}

// model is a client or a broker. It sends and receives, and checks all that sluice hands it.
type model struct {
	link    *link
	side    turn.Side
	version codec.Version
	limit   int // its Receive Maximum
	topQoS  int

	wire      []byte // sent, and not yet read by sluice
	read      int    // how much sluice has read
	sent      []*note
	unacked   []*note
	owes      bool // it has ever been in a position to owe sluice's other peer an answer
	left      bool
	saidBye   bool
	eof       bool
	wasUnread bool // sluice has stopped reading it for a time, and may have answered a ping in advance

	inbox    []*note  // got, and not finished
	strays   []uint16 // PUBRELs for nothing that it knows
	last     [2]int   // the serials last got, at QoS 0 and above
	gotBye   bool
	pings    int
	requests []int // where each SUBSCRIBE that is not yet sent on ends in the stream
}

func (m *model) other() *model { return &m.link.peers[m.side.Other()] }

func (m *model) write(raw []byte) int {
	m.wire = append(m.wire, raw...)
	return m.read + len(m.wire)
}

func (m *model) ack(kind codec.Type, id uint16, code byte) {
	m.link.log("%v> %v id=%d code=%#x", m.side, kind, id, code)
	m.write((&codec.Ack{Type: kind, ID: id, Code: code}).Append(nil, m.version))
}

func (m *model) newestWith(id uint16) *note {
	for _, n := range slices.Backward(m.unacked) {
		if n.ID == id {
			return n
		}
	}
	return nil
}

// mayUse allows the reuse of an identifier that is in use, wherever a receiver can tell the two messages apart.
func (m *model) mayUse(id uint16, qos byte) bool {
	n := m.newestWith(id)
	// With more than 32 unfinished, a resend that crosses its ack is rightly forgotten.
	return qos == 0 || len(m.unacked) < 30 && (n == nil || n.QoS == 1 && qos == 1 || n.released && !n.resumed)
}

func (m *model) publish(id uint16, qos byte, size int, dup bool) {
	n := &note{serial: len(m.sent) + 1, Publish: codec.Publish{QoS: qos, Dup: dup, Topic: []byte("t")}}
	n.Payload = binary.BigEndian.AppendUint32(make([]byte, 0, size+4), uint32(n.serial))[:size+4]
	if qos > 0 {
		n.ID, m.unacked = id, append(m.unacked, n)
	}
	n.raw = n.Append(nil, m.version)
	n.end, m.sent, m.owes = m.write(n.raw), append(m.sent, n), m.owes || qos == 2
	m.link.log("%v> PUBLISH #%d id=%d qos=%d dup=%v size=%d", m.side, n.serial, n.ID, qos, dup, size)
}

// resend repeats a message as a 3.x peer's timer would.
func (m *model) resend(n *note) {
	if m.version == codec.V5 || m.newestWith(n.ID) != n || n.Dup || n.gotReceived {
		return
	}
	m.link.log("%v> PUBLISH #%d again", m.side, n.serial)
	again := n.Publish
	again.Dup = true
	m.write(again.Append(nil, m.version))
}

// chores lists the acks that the peer could send now.
func (m *model) chores(refuse bool) (chores []func()) {
	if m.left {
		return nil
	}
	for _, n := range m.inbox {
		switch {
		case !n.written:
		case !n.answered:
			chores = append(chores, func() { m.answer(n, refuse && m.version == codec.V5) })
		case n.gotRelease:
			chores = append(chores, func() { m.ack(codec.PUBCOMP, n.ID, 0); m.finish(n) })
		}
	}
	for _, n := range m.unacked {
		if n.gotReceived && !n.released {
			chores = append(chores, func() { n.released = true; m.ack(codec.PUBREL, n.ID, 0) })
		}
	}
	if len(m.strays) > 0 {
		chores = append(chores, func() { m.ack(codec.PUBCOMP, m.strays[0], 0); m.strays = m.strays[1:] })
	}
	return chores
}

func (m *model) answer(n *note, refuse bool) {
	kind, code := codec.PUBACK, byte(0)
	if n.sentOnAt == 2 {
		kind = codec.PUBREC
	}
	if n.answered, n.refused = true, refuse; refuse {
		code = 0x80
	}
	if m.ack(kind, n.ID, code); kind == codec.PUBACK || refuse {
		m.finish(n)
	}
}

func (m *model) finish(n *note) {
	n.finished, m.inbox = true, slices.DeleteFunc(m.inbox, func(o *note) bool { return o == n })
}

// take checks a packet at the moment that sluice writes it.
func (m *model) take(raw []byte) {
	l := m.link
	h, _ := codec.ReadHeader(raw)
	l.must(h.Check(m.version) == nil && !m.gotBye, "the %v got %x after its DISCONNECT, or with bad flags", m.side, raw)
	l.must(l.verdict == accepted || h.Type == codec.CONNECT || h.Type == codec.CONNACK && l.verdict == refused,
		"promise 7: %v for the %v, and the broker has not accepted the client", h.Type, m.side)
	switch h.Type {
	case codec.PUBLISH:
		m.takePublish(h, raw)
	case codec.PUBACK, codec.PUBREC, codec.PUBREL, codec.PUBCOMP:
		var a codec.Ack
		l.must(a.Decode(m.version, h, raw[h.Len:]) == nil, "unreadable ack %x", raw)
		l.log("%v< %v id=%d code=%#x", m.side, a.Type, a.ID, a.Code)
		m.takeAck(&a)
	case codec.SUBSCRIBE:
		m.other().requests = m.other().requests[1:]
		m.reply(encode(m.version, "SUBACK", words{"id": "9", "codes": "00"}))
	case codec.PINGREQ:
		m.reply(encode(m.version, "PINGRESP", words{}))
	case codec.PINGRESP:
		l.must(m.pings > 0 || m.wasUnread, "a PINGRESP that nobody asked for")
		m.pings = max(m.pings-1, 0)
	case codec.DISCONNECT:
		m.gotBye = true
		l.must(m.side == client || m.other().saidBye, "a DISCONNECT that the client never sent")
	}
}

func (m *model) reply(raw []byte) {
	if !m.left {
		m.write(raw)
	}
}

func (m *model) takePublish(h codec.Header, raw []byte) {
	l, from := m.link, m.other()
	var p codec.Publish
	l.must(p.Decode(m.version, h, raw[h.Len:]) == nil && len(p.Payload) >= 4, "unreadable PUBLISH %x", raw)
	n := from.sent[binary.BigEndian.Uint32(p.Payload)-1]
	l.log("%v< PUBLISH #%d qos=%d", m.side, n.serial, p.QoS)
	l.must(!n.sentOn, "promise 3: #%d is doubled", n.serial)
	l.must(bytes.Equal(p.Payload, n.Payload) && p.QoS == l.qosFor(m.side, n), "#%d was changed", n.serial)
	l.must(p.QoS != n.QoS || (m.version == codec.V5) != (from.version == codec.V5) || bytes.Equal(raw, n.raw),
		"promise 8: #%d did not cross byte for byte", n.serial)
	n.sentOn, n.sentOnAt, n.written = true, p.QoS, !l.stalled[m.side]

	n.sentOnWhen = l.now

	line := min(n.QoS, 1)
	overtaken := m.last[1-line] > n.serial && (line == 0 || !l.world.qos0Passed)
	l.must(m.last[line] < n.serial && !overtaken, "promise 3: #%d is out of order", n.serial)
	if m.last[line] = n.serial; p.QoS == 0 {
		return
	}
	open := 1
	for _, o := range m.inbox {
		l.must(o.ID != p.ID, "#%d has the identifier of #%d, which is not finished", n.serial, o.serial)
		if !o.answered || !from.left {
			open++
		}
	}
	l.must(open <= min(m.limit, l.direction(m.side).Window), "promise 2: the %v has %d in flight", m.side, open)
	m.inbox, m.owes = append(m.inbox, n), true
	if m.side == broker {
		l.world.checkSharedWindow()
	}
}

func (m *model) takeAck(a *codec.Ack) {
	l := m.link
	if a.Type == codec.PUBREL {
		if i := slices.IndexFunc(m.inbox, func(n *note) bool { return n.ID == a.ID && n.answered }); i >= 0 {
			m.inbox[i].gotRelease = true
		} else {
			m.strays = append(m.strays, a.ID)
		}
		return
	}
	i := slices.IndexFunc(m.unacked, func(n *note) bool { return n.ID == a.ID })
	l.must(i >= 0, "%v for identifier %d, which the %v is not using", a.Type, a.ID, m.side)
	n := m.unacked[i]
	switch {
	case l.rejects(m.side.Other(), n):
		l.must(a.Code == 0x83, "#%d is above the cap, and was acknowledged", n.serial)
	case a.Type == codec.PUBCOMP:
		l.must(n.released && (n.finished || n.resumed || n.sentOnAt < 2), "promise 1: early PUBCOMP for #%d", n.serial)
	default:
		l.must(n.answered || n.sentOn && n.sentOnAt == 0 && n.written, "promise 1: early %v for #%d", a.Type, n.serial)
		l.must((a.Type == codec.PUBACK) == (n.QoS == 1), "%v for #%d at QoS %d", a.Type, n.serial, n.QoS)
		l.must((a.Code != 0) == (n.refused && m.version == codec.V5), "#%d got code %#x", n.serial, a.Code)
	}
	if a.Type == codec.PUBREC && a.Code == 0 {
		n.gotReceived = true
		return
	}
	m.unacked = slices.Delete(m.unacked, i, i+1)
}

func (l *link) direction(to turn.Side) *policy.Direction {
	if to == client {
		return &l.cfg.Policies.Default.ToClient
	}
	return &l.cfg.Policies.Default.ToBroker
}

func (l *link) qosFor(to turn.Side, n *note) byte {
	if to == broker {
		return min(n.QoS, l.maximumQoS)
	}
	return n.QoS
}

func (l *link) rejects(to turn.Side, n *note) bool {
	return !n.resumed && l.qosFor(to, n) < n.QoS && l.cfg.Policies.Default.OnQoSViolation == policy.ViolationReject
}
