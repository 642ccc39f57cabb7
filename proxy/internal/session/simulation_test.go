package session_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	_ "github.com/mqtt-sluice/sluice/internal/mqtttest/seeded"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

// TestEveryHistoryKeepsThePromises drives real sessions and the real shared window with model peers.
// A failure prints its seed and a shrunk transcript. For the long mode add -rapid.checks 1000000 -rapid.seed 0.
func TestEveryHistoryKeepsThePromises(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		w := newWorld(t)
		for _, m := range rapid.SliceOfN(moves, 20, 300).Draw(t, "moves") {
			w.play(m)
		}
		w.comeToRest()
	})
}

// move is one step of a history. Its meaning depends on the state, so that any part of a history is one too.
type move struct{ Kind, Link, A, B int }

var moves = rapid.Custom(func(t *rapid.T) move {
	// rapid favours small numbers; mixing spreads the moves evenly, and leaves 0 as it is.
	n := rapid.Uint64().Draw(t, "move") * 0x9E3779B97F4A7C15
	n = (n ^ n>>31) * 0xBF58476D1CE4E5B9
	return move{int(n >> 48 % 200), int(n >> 40 & 0xFF), int(n >> 28 & 0xFFF), int(n >> 16 & 0xFFF)}
})

type verdict int

const (
	undecided verdict = iota
	accepted
	refused
)

type world struct {
	*site
	t          *rapid.T
	links      []*link // every connection there has been
	slots      []*link // the newest of each client
	qos0Passed bool
	waited     time.Duration
}

// link is one connection: a session between two model peers.
type link struct {
	*rig
	world      *world
	name       int
	peers      [2]model
	verdict    verdict
	answer     verdict // what the broker has sent, and sluice may not have read
	connackEnd int
	maximumQoS byte
}

func one[T any](t *rapid.T, label string, values ...T) T {
	return rapid.SampledFrom(values).Draw(t, label)
}

func newWorld(t *rapid.T) *world {
	cfg := plainConfig(one(t, "protocol", config.Protocol311, config.Protocol5, config.Protocol31))
	cfg.Upstreams[0].MaxInflight = one(t, "max_inflight", 1024, 1, 2, 5)
	p := cfg.Policies.Default
	p.MaximumQoS = one(t, "maximum_qos", 2, 2, 2, 1, 0)
	p.OnQoSViolation = one(t, "on_qos_violation", policy.ViolationDowngrade, policy.ViolationReject)
	w := &world{site: newSite(cfg), t: t}
	w.tune(rapid.IntRange(0, 999).Draw(t, "to_broker"), rapid.IntRange(0, 999).Draw(t, "to_client"))
	for range rapid.IntRange(1, 3).Draw(t, "clients") {
		v := one(t, "version", codec.V311, codec.V5, codec.V31)
		if p.OnQoSViolation == policy.ViolationReject && p.MaximumQoS < 2 {
			v = codec.V5 // no other can be rejected
		}
		w.slots = append(w.slots, w.connect(v, one(t, "receive_maximum", 65535, 1, 3), one(t, "top_qos", 2, 2, 1, 0)))
	}
	return w
}

// tune makes a policy from two numbers, and applies it as a reload does.
func (w *world) tune(a, b int) {
	direction := func(n int) policy.Direction {
		return policy.Direction{
			Window: []int{1, 2, 4, 16}[n%4], Buffer: []int{64, 1 << 10, 256 << 10}[n/4%3],
			QoS0: []policy.QoS0{policy.QoS0Pause, policy.QoS0Pause, policy.QoS0Pass}[n/12%3], Retransmissions: policy.RetransmissionsStrip,
			Rates: []policy.Rates{{}, {}, {MessagesPerSecond: 5000, Burst: 2}}[n/36%3],
		}
	}
	p := *w.cfg.Policies.Default
	p.ToBroker, p.ToClient = direction(a), direction(b)
	w.cfg.Policies.Default = &p
	w.qos0Passed = w.qos0Passed || p.ToBroker.QoS0 == policy.QoS0Pass || p.ToClient.QoS0 == policy.QoS0Pass
	w.t.Logf("policy: to_broker %+v, to_client %+v", p.ToBroker, p.ToClient)
	for _, l := range w.links {
		l.reconfigure()
	}
}

func (w *world) connect(v codec.Version, limit, topQoS int) *link {
	l := &link{rig: w.newRig(), world: w, name: len(w.links), maximumQoS: byte(w.cfg.Policies.Default.MaximumQoS)}
	w.links = append(w.links, l)
	for side, version := range [2]codec.Version{v, min(l.Newest(), max(v, codec.V311))} {
		l.peers[side] = model{link: l, side: turn.Side(side), version: version, limit: 65535, topQoS: topQoS}
		if version == codec.V5 {
			l.peers[side].limit = limit
		}
	}
	l.output = func(to turn.Side, packet []byte) {
		if packet != nil {
			l.peers[to].take(packet)
		}
	}
	l.log("client> CONNECT in MQTT %v", v)
	l.peers[client].write(encode(v, "CONNECT", words{"resume": "", "session_expiry": "60", "receive_maximum": fmt.Sprint(limit)}))
	return l
}

func (l *link) log(format string, args ...any) {
	l.world.t.Logf("%d: "+format, append([]any{l.name}, args...)...)
}

func (l *link) must(ok bool, format string, args ...any) {
	if !ok {
		l.world.t.Fatalf("connection %d: %s", l.name, fmt.Sprintf(format, args...))
	}
}

func (w *world) play(mv move) {
	slot := mv.Link / 2 % len(w.slots)
	l := w.slots[slot]
	m := &l.peers[mv.Link%2]
	talking := !m.left && (m.side == client || l.answer == accepted)
	switch k := mv.Kind; {
	case k < 55:
		l.feed(m, []int{1 << 20, 1 << 20, 1 + mv.B%9, 1 + mv.B}[mv.A%4])
	case k < 100 && talking:
		for i := range []int{1, 1, 1, 12}[mv.A%4] {
			id, qos := uint16(1+(mv.B+i)%[]int{3, 40}[mv.A/4%2]), byte((mv.A/8+i)%(m.topQoS+1))
			if m.mayUse(id, qos) {
				m.publish(id, qos, []int{0, 10, 200, 0, 10, 200, 0, 9000}[mv.B/64%8], false)
			}
		}
	case k < 150:
		if chores := m.chores(mv.B%8 == 7); len(chores) > 0 {
			chores[mv.A%len(chores)]()
		}
	case k < 162 && talking && len(m.unacked) > 0:
		m.resend(m.unacked[mv.A%len(m.unacked)])
	case k < 174:
		l.open(mv.A%32 == 31)
	case k < 180:
		l.log("%v stalls: %v", m.side, mv.A%2 == 1)
		l.setStalled(m.side, mv.A%2 == 1)
	case k < 186 && w.waited < 3*time.Second: // beyond 5 s a crossing resend is rightly a new message
		d := time.Duration(1+mv.A%50) * time.Millisecond
		w.now, w.waited = w.now+d, w.waited+d
	case k < 192 && talking && m.side == client:
		m.request(mv.A%2 == 0)
	case k < 196:
		w.tune(mv.A, mv.B)
	case k < 198 && talking:
		m.vanish(mv.A%2 == 0, mv.B%20)
	case k >= 198 && (l.peers[client].left || l.session.Closed()):
		w.slots[slot] = w.resume(l)
	}
	l.woken = l.woken || mv.B%4 == 3 // a driver may tick at any time
	w.tick()
	w.check()
}

func (m *model) request(ping bool) {
	if ping {
		m.pings++
		m.write(encode(m.version, "PINGREQ", words{}))
		return
	}
	m.other().owes = true
	m.requests = append(m.requests, m.write(encode(m.version, "SUBSCRIBE", words{"id": "9", "options": "0", "filters": fmt.Sprint(m.read + len(m.wire))})))
}

// vanish ends the peer's stream, with a DISCONNECT or cut short by some bytes.
func (m *model) vanish(politely bool, cut int) {
	m.left, m.saidBye = true, politely && m.side == client
	m.link.log("%v leaves, with DISCONNECT: %v", m.side, m.saidBye)
	if m.saidBye {
		m.write(encode(m.version, "DISCONNECT", words{}))
	} else {
		m.wire = m.wire[:max(len(m.wire)-cut, 0)]
	}
}

// resume connects a client again, which repeats what was not finished, as MQTT requires.
func (w *world) resume(old *link) *link {
	was := &old.peers[client]
	if !was.left {
		was.vanish(false, 0)
	}
	l := w.connect(was.version, was.limit, was.topQoS)
	m := &l.peers[client]
	for _, n := range was.unacked {
		switch {
		case m.newestWith(n.ID) != nil:
		case n.gotReceived:
			m.unacked = append(m.unacked, &note{Publish: n.Publish, gotReceived: true, resumed: true})
		default:
			m.publish(n.ID, n.QoS, len(n.Payload)-4, true)
		}
	}
	return l
}

// open takes the next step of the handshake, and reports whether there was one.
func (l *link) open(refuse bool) bool {
	b := &l.peers[broker]
	switch {
	case l.dialled:
		l.dial(nil)
	case l.answer != undecided || l.status().BrokerProtocol == "unknown":
		return false
	case refuse:
		l.answer, b.left = refused, true
		l.connackEnd = b.write(encode(b.version, "CONNACK", words{"code": map[bool]string{false: "5", true: "0x87"}[b.version == codec.V5]}))
	default:
		l.answer = accepted
		l.connackEnd = b.write(encode(b.version, "CONNACK", words{"receive_maximum": fmt.Sprint(b.limit)}))
	}
	return true
}

// feed lets sluice read up to n bytes of a peer's, if it wants to, and reports whether it got anything.
func (l *link) feed(m *model, n int) bool {
	n = min(n, len(m.wire), l.session.Room(m.side))
	switch {
	case !l.wants.Read[m.side] || m.eof:
		return false
	case n > 0:
		data := m.wire[:n]
		if m.wire, m.read = m.wire[n:], m.read+n; m.side == broker && m.read >= l.connackEnd {
			l.verdict = l.answer
		}
		l.log("sluice reads %d bytes of the %v's", n, m.side)
		l.receive(m.side, data)
		clear(data) // a session that kept a reference is found out
	case len(m.wire) == 0 && (m.left || l.ended[m.side] == turn.Shut):
		if m.eof = true; l.verdict == undecided && m.side == broker {
			l.verdict = refused
		}
		l.log("sluice reads the %v's close", m.side)
		l.eof(m.side)
	default:
		return false
	}
	return true
}

func (l *link) setStalled(side turn.Side, stalled bool) {
	if l.stall(side, stalled); !stalled {
		for _, n := range l.peers[side.Other()].sent {
			n.written = n.sentOn
		}
	}
}

func (w *world) tick() (ran bool) {
	for slices.ContainsFunc(w.links, func(l *link) bool { return l.tick() }) {
		ran = true
	}
	return ran
}

func (w *world) checkSharedWindow() {
	waiting := 0
	for _, l := range w.links {
		for _, n := range l.peers[broker].inbox {
			booked := w.now < n.sentOnWhen+2*time.Second
			if booked && !n.answered && !l.peers[broker].left && l.ended[broker] < turn.Close {
				waiting++
			}
		}
	}
	w.links[0].must(waiting <= w.cfg.Upstreams[0].MaxInflight, "promise 2: %d messages wait for the broker", waiting)
}

// check holds after every step.
func (w *world) check() {
	for _, l := range w.links {
		status, c := l.status(), &l.peers[client]
		c.wasUnread = c.wasUnread || status.Flows[broker].Paused
		if status.State != "open" {
			continue
		}
		l.must(len(c.requests) == 0 || c.requests[0] > c.read, "promise 4: a SUBSCRIBE was read and not sent on")
		for _, side := range sides {
			held := status.Flows[side.Other()].HeldBytes
			l.must(held < l.direction(side.Other()).Buffer || !l.wants.Read[side] || l.peers[side].owes,
				"promise 5: the %v owes nothing, and is read with %d bytes held", side, held)
		}
	}
}

// settle lets everybody do all that they can, until nothing moves.
func (w *world) settle() {
	for moved := true; moved; {
		moved = w.tick()
		for _, l := range w.links {
			moved = l.open(false) || moved
			for _, side := range sides {
				m := &l.peers[side]
				l.setStalled(side, false)
				for _, chore := range m.chores(false) {
					chore()
				}
				moved = l.feed(m, 1<<20) || l.due() || moved
			}
			for _, f := range l.status().Flows {
				if !moved && (f.HeldBy == limit.Rate || f.Held > 0 && l.wants.Deadline != 0 && l.wants.Deadline < w.now+time.Millisecond) {
					w.now, moved = max(w.now, l.wants.Deadline), true
				}
			}
		}
		w.check()
	}
}

// comeToRest checks that everything was delivered, and that all credit and memory came back without a close to fetch it.
func (w *world) comeToRest() {
	w.settle()
	w.now += 10 * time.Second
	w.settle()
	for _, l := range w.links {
		l.checkDelivered()
	}
	var tables int64
	for _, l := range w.links {
		if l.session.Closed() {
			l.session.Free() // as a driver does once the sockets have lingered
		} else if l.peers[client].version == codec.V5 && l.peers[broker].version != codec.V5 && l.peers[broker].owes {
			tables += int64(l.session.Memory()) // its filters
		}
	}
	w.state.Memory.Add(-tables)
	w.links[0].must(w.leftovers() == nil, "at rest, left behind: %v", w.leftovers())
	w.state.Memory.Add(tables)
	for _, l := range w.links {
		if c := &l.peers[client]; !c.left {
			c.vanish(true, 0)
		}
	}
	w.settle()
	for _, l := range w.links {
		l.must(l.session.Closed(), "still %s after both peers have closed", l.status().State)
		l.session.Free()
	}
	w.links[0].must(w.leftovers() == nil && w.counters.Connections.Load() == 0, "closed, left behind: %v", w.leftovers())
}

func (l *link) checkDelivered() {
	for _, side := range sides {
		m := &l.peers[side]
		if l.verdict != accepted || m.other().left {
			continue
		}
		for _, n := range m.sent {
			l.must(n.sentOn || n.end > m.read+len(m.wire) || l.rejects(side.Other(), n), "promise 3: #%d of the %v's is lost", n.serial, side)
		}
		l.must(m.left || len(m.unacked) == 0 && m.pings == 0, "the %v still waits for %d acks and %d pings", side, len(m.unacked), m.pings)
		l.must(!m.saidBye || m.other().gotBye, "the client's DISCONNECT is lost")
	}
}
