package session_test

import (
	"bytes"
	"encoding/binary"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

const (
	crowdLimit = 2 << 20
	crowdStep  = 50 * time.Millisecond
	// overLimit is what one connection may hold beyond the limit, on its allowances.
	overLimit = 48 << 10
)

var crowdSeeds = flag.Int("crowds", 6, "how many crowds to simulate")

// crowd is many connections under one small memory_limit, with sockets that take only what their peer reads.
type crowd struct {
	*site
	t      *testing.T
	random *rand.Rand
	guests []*guest
}

// guest is one connection of a crowd, and its driver.
type guest struct {
	*rig
	crowd   *crowd
	habit   *habit
	ends    [2]end
	notices []string
}

// end is a client or a broker. Like a real one, it sends its acks behind all that it has queued.
type end struct {
	guest *guest
	side  turn.Side

	wire      []byte // what it has queued, and sluice has not read
	credit    int    // how much of that can arrive in this step
	unsent    []byte // what sluice has written, and it has not read
	room      int    // how much more it reads in this step
	gathered  []byte
	sendPace  int // bytes a step
	readPace  int
	batch     int  // it acknowledges once it has this many messages
	mute      bool // it answers nothing
	owed      []byte
	owedCount int

	sent, got  int
	unanswered int
	lastAnswer time.Duration
}

// habit is how a guest behaves. A good one keeps reading and acknowledging.
type habit struct {
	name  string
	good  bool
	begin func(c, b *end)
	// step, if there is one, runs every half second: for the first ten, or for ever if it is restless.
	step     func(c, b *end)
	restless bool
}

var habits = []*habit{
	{name: "sensor", good: true, step: func(c, _ *end) { c.publish(1, 1, 20) }},
	{name: "backlog", good: true, begin: func(c, _ *end) { c.publish(2000, 1, 5) }},
	{name: "QoS 2 backlog", good: true, begin: func(c, _ *end) { c.publish(300, 2, 1000) }},
	{name: "QoS 2 download", good: true, begin: func(_, b *end) { b.publish(1500, 2, 100) }},
	{name: "upload", good: true, begin: func(c, _ *end) { c.publish(2, 1, 700_000) }},
	{name: "slow upload", good: true, begin: func(c, _ *end) { c.publish(1, 2, 500_000); c.sendPace = 2000 }},
	{name: "download", good: true, begin: func(_, b *end) { b.publish(1, 0, 3<<20); b.publish(1, 1, 100_000) }},
	{name: "slow download", good: true, begin: func(c, b *end) { b.publish(3, 1, 200_000); c.readPace = 2000 }},
	{name: "both ways", good: true, begin: func(c, b *end) { c.publish(200, 1, 1000); b.publish(2000, 1, 50) }},
	{name: "batches", good: true, begin: func(c, b *end) { b.publish(2000, 1, 200); c.batch = 1000 }},
	{name: "long filters", good: true, begin: func(c, _ *end) { c.subscribe(3, 60_000) }},

	{name: "deaf", begin: func(c, b *end) { b.publish(40, 0, 30_000); c.readPace = 0 }, step: func(c, _ *end) { c.publish(2, 1, 5) }},
	{name: "deaf to a large one", begin: func(c, b *end) { b.publish(1, 1, 1<<20); c.readPace = 0 }},
	{name: "never acks", begin: func(c, b *end) { b.publish(3000, 1, 200); c.mute = true }, step: func(c, _ *end) { c.publish(1, 1, 5) }},
	{name: "never releases", begin: func(c, _ *end) { c.publish(1000, 2, 1000); c.mute = true }},
	{name: "keeps its PUBRELs", begin: func(c, _ *end) { c.publish(300, 2, 1000); c.mute = true }},
	{name: "keeps its PUBRELs and pings", restless: true, begin: func(c, _ *end) { c.publish(300, 2, 1000); c.mute = true }, step: func(c, _ *end) { c.ping() }},
	{name: "both deaf", begin: func(c, b *end) { b.publish(1, 0, 1<<20); c.publish(40, 1, 30_000); c.readPace = 0; b.readPace = 0 }},
	{name: "half a message", begin: func(c, _ *end) { c.publish(1, 1, 1<<20); c.wire = c.wire[:900_000] }},
	{name: "half a SUBSCRIBE", begin: func(c, _ *end) { c.subscribe(8, 60_000); c.wire = c.wire[:400_000] }},
	{name: "trickles a SUBSCRIBE", begin: func(c, _ *end) { c.subscribe(8, 60_000); c.sendPace = 100_000 }, step: func(c, _ *end) { c.sendPace = 5 }},
}

func TestNobodyWhoKeepsReadingAndAcknowledgingIsClosedOrStarved(t *testing.T) {
	t.Parallel()
	var evictions int64
	loansAwaited := 0
	for seed := range uint64(*crowdSeeds) {
		c := newCrowd(t, seed)
		for range 10 + c.random.IntN(50) {
			c.admit(habits[c.random.IntN(len(habits))])
		}
		c.run(10 * time.Minute)
		evictions += c.counters.Closes[reason.MemoryLimit].Load()
		for _, g := range c.guests {
			loansAwaited += len(slices.DeleteFunc(g.notices, func(n string) bool { return !strings.HasPrefix(n, "memory-awaited") }))
		}
		c.close()
	}
	if evictions == 0 || loansAwaited == 0 {
		t.Errorf("memory never ran short: %d were closed for it, and %d queued for it", evictions, loansAwaited)
	}
}

func TestACrowdOfOneGoodHabitIsServed(t *testing.T) {
	t.Parallel()
	for _, h := range habits {
		if h.good {
			c := newCrowd(t, 1)
			for range 12 {
				c.admit(h)
			}
			c.run(10 * time.Minute)
			c.close()
		}
	}
}

func newCrowd(t *testing.T, seed uint64) *crowd {
	cfg := plainConfig(config.Protocol311)
	cfg.MemoryLimit = crowdLimit
	return &crowd{site: newSite(cfg), t: t, random: rand.New(rand.NewPCG(seed, 0))}
}

func (c *crowd) admit(h *habit) {
	g := &guest{rig: c.newRig(), crowd: c, habit: h}
	c.guests = append(c.guests, g)
	g.receive(client, encode(codec.V311, "CONNECT", words{}))
	g.dial(nil)
	g.receive(broker, encode(codec.V311, "CONNACK", words{}))
	g.called = func(call string) { g.notices = append(g.notices, call) }
	for _, side := range sides {
		g.ends[side] = end{guest: g, side: side, sendPace: 1 << 20, readPace: 1 << 20}
	}
	if h.begin != nil {
		h.begin(&g.ends[client], &g.ends[broker])
	}
}

func (g *guest) fail(format string, args ...any) {
	g.crowd.t.Fatalf("at %v, %q: %s\n%+v %v", g.now, g.habit.name, fmt.Sprintf(format, args...), g.status(), g.notices)
}

func payloadOf(serial, size int) []byte {
	payload := bytes.Repeat([]byte{byte(serial)}, size)
	binary.BigEndian.PutUint32(payload, uint32(serial))
	return payload
}

func (e *end) publish(count int, qos byte, size int) {
	for range count {
		if e.unanswered == 0 {
			e.lastAnswer = e.guest.now
		}
		e.sent++
		e.unanswered += int(min(qos, 1))
		m := codec.Publish{Topic: []byte("t"), QoS: qos, ID: uint16(e.sent), Payload: payloadOf(e.sent, size)}
		e.wire = m.Append(e.wire, codec.V311)
	}
}

func (e *end) ping() { e.wire = append(e.wire, encode(codec.V311, "PINGREQ", words{})...) }

func (e *end) subscribe(filters, size int) {
	s := codec.Subscribe{Type: codec.SUBSCRIBE, ID: math.MaxUint16}
	for range filters {
		s.Add(bytes.Repeat([]byte("f"), size), 0)
	}
	e.unanswered++
	e.wire = s.Append(e.wire, codec.V311)
}

// read takes what the end has time for in this step.
func (e *end) read() (any bool) {
	n := min(len(e.unsent), e.room)
	e.gathered = append(e.gathered, e.unsent[:n]...)
	e.unsent = e.unsent[n:]
	e.room -= n
	for {
		h, err := codec.ReadHeader(e.gathered)
		if err != nil || h.Size() > len(e.gathered) {
			return n > 0
		}
		e.take(h, e.gathered[h.Len:h.Size()])
		e.gathered = e.gathered[h.Size():]
	}
}

func (e *end) take(h codec.Header, body []byte) {
	var ack codec.Ack
	_ = ack.Decode(codec.V311, h, body)
	switch h.Type {
	case codec.PUBLISH:
		var m codec.Publish
		_ = m.Decode(codec.V311, h, body)
		e.got++
		if !bytes.Equal(m.Payload, payloadOf(e.got, len(m.Payload))) {
			e.guest.fail("the %v's message %d is another, or is damaged", e.side, e.got)
		}
		if m.QoS > 0 {
			e.answer((&codec.Ack{Type: codec.PUBACK + codec.Type(m.QoS-1), ID: m.ID}).Append(nil, codec.V311))
		}
	case codec.PUBREC, codec.PUBREL:
		e.answer((&codec.Ack{Type: h.Type + 1, ID: ack.ID}).Append(nil, codec.V311))
	case codec.PUBACK, codec.PUBCOMP, codec.SUBACK:
		e.unanswered--
		e.lastAnswer = e.guest.now
	case codec.SUBSCRIBE:
		e.answer(encode(codec.V311, "SUBACK", words{"id": fmt.Sprint(ack.ID)}))
	case codec.PINGREQ:
		e.wire = append(e.wire, encode(codec.V311, "PINGRESP", words{})...)
	}
}

func (e *end) answer(packet []byte) {
	if e.mute {
		return
	}
	e.owed = append(e.owed, packet...)
	e.owedCount++
	if e.owedCount >= e.batch {
		e.wire = append(e.wire, e.owed...)
		e.owed = nil
		e.owedCount = 0
	}
}

// drive runs an event as a driver does: the sockets take what they can of its output.
func (g *guest) drive(event func(*turn.Turn)) {
	t := g.begin()
	for _, side := range sides {
		t.Unsent[side] = len(g.ends[side].unsent)
	}
	event(t)
	for _, side := range sides {
		e := &g.ends[side]
		e.unsent = append(e.unsent, t.Out[side]...)
		e.read()
		t.Unsent[side] = len(e.unsent)
	}
	g.wants = g.session.Settle(t)
	if used, most := g.state.Memory.Used(), int64(crowdLimit+len(g.crowd.guests)*overLimit); used > most {
		g.fail("promise 5: %d bytes are held", used)
	}
	if g.session.Closed() {
		if g.habit.good {
			g.fail("promise 9: closed for %v", g.reason)
		}
		g.session.Free()
	}
}

// move gives the guest one event, if it has any, and reports whether it had.
func (g *guest) move() bool {
	side := sides[g.crowd.random.IntN(2)]
	switch {
	case g.session.Closed():
		return false
	case g.evicted:
		g.drive(func(t *turn.Turn) { g.session.Abort(t, reason.MemoryLimit, "") })
	case g.ends[client].read() || g.ends[broker].read() || g.due():
		g.woken = false
		g.drive(g.session.Tick)
	default:
		return g.feed(side) || g.feed(side.Other())
	}
	return true
}

func (g *guest) feed(side turn.Side) bool {
	e := &g.ends[side]
	n := min(len(e.wire), e.credit, g.session.Room(side), 256<<10)
	if n == 0 || !g.wants.Read[side] {
		return false
	}
	data := e.wire[:n:n]
	e.wire = e.wire[n:]
	e.credit -= n
	g.drive(func(t *turn.Turn) { g.session.Receive(t, side, data) })
	return true
}

func (g *guest) served() bool {
	c, b := &g.ends[client], &g.ends[broker]
	return c.unanswered+b.unanswered == 0 && c.got == b.sent && b.got == c.sent
}

// run goes on until every good guest is served.
func (c *crowd) run(within time.Duration) {
	const lively = 10 * time.Second
	for began := c.now; ; c.now += crowdStep {
		age := c.now - began
		done := age > lively
		for _, g := range c.guests {
			g.beginStep((age < lively || g.habit.restless) && age%(10*crowdStep) == crowdStep)
			if g.habit.good && !g.served() {
				done = false
				g.checkPatience(age > within)
			}
		}
		if done {
			return
		}
		c.step()
	}
}

func (g *guest) beginStep(acts bool) {
	if acts && g.habit.step != nil {
		g.habit.step(&g.ends[client], &g.ends[broker])
	}
	for _, side := range sides {
		g.ends[side].credit = g.ends[side].sendPace
		g.ends[side].room = g.ends[side].readPace
	}
}

func (g *guest) checkPatience(timeIsUp bool) {
	if timeIsUp {
		g.fail("promise 9: starved")
	}
	if waited := g.now - g.ends[client].lastAnswer; g.habit.name == "sensor" && waited > 200*time.Millisecond {
		g.fail("promise 9: it has waited %v for an ack", waited)
	}
}

// step lets everybody move in turn, until nobody can.
func (c *crowd) step() {
	if c.now%time.Second == 0 {
		c.state.Memory.Sweep(c.now)
	}
	for round, moved := 0, true; moved; round++ {
		moved = false
		for _, i := range c.random.Perm(len(c.guests)) {
			g := c.guests[i]
			if g.move() {
				moved = true
				if round > 20_000 {
					g.fail("it spins")
				}
			}
		}
	}
}

// close ends every connection, and requires that all memory and every claim has come back.
func (c *crowd) close() {
	for _, g := range c.guests {
		g.session.Abort(g.begin(), reason.Drain, "")
		g.session.Free()
	}
	if left, claims := c.leftovers(), c.state.Memory.Sweep(c.now); left != nil || claims {
		c.t.Fatalf("left behind: %v, and claims: %v", left, claims)
	}
}
