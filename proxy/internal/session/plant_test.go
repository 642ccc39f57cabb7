package session_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"iter"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// plant is many sessions around a model broker that routes (plant_broker_test.go).
type plant struct {
	*site
	brokerHabits
	random  *rand.Rand
	devices []*device
	step    time.Duration
	serial  int // of the last numbered message
	fatalf  func(format string, args ...any)
}

const plantStep = 5 * time.Millisecond

// late is something on its way, which arrives at a time.
type late[T any] struct {
	at    time.Duration
	value T
}

// arrived removes and yields what has arrived, in order.
func arrived[T any](way *[]late[T], now time.Duration, most int) iter.Seq[T] {
	return func(yield func(T) bool) {
		for n := 0; n < most && len(*way) > 0 && (*way)[0].at <= now; n++ {
			first := (*way)[0].value
			*way = (*way)[1:]
			if !yield(first) {
				return
			}
		}
	}
}

// device is a model client, and what the broker keeps for it.
type device struct {
	plant  *plant
	name   string
	policy *policy.Policy
	rig    *rig // nil while it is away

	toSend     []codec.Publish
	unacked    int
	acked      int
	pingresps  int
	nextID     uint16
	wire       [2][]byte // what it and the broker have sent, and sluice has not read
	inbox      []late[codec.Publish]
	received   int
	receivedAt time.Duration
	answers    []late[codec.Ack] // to the broker's PUBRECs and PUBRELs

	pace    int           // deliveries that it handles in a step
	stalled bool          // it handles none
	far     time.Duration // its round trip to sluice
	replies string        // for each delivery on a topic under in/ it publishes here, and awaits that ack before it goes on
	replied bool

	atBroker
}

func newPlant(seed uint64, maxInflight int, fatalf func(string, ...any)) *plant {
	cfg := plainConfig(config.Protocol311)
	cfg.Upstreams[0].MaxInflight = maxInflight
	return &plant{site: newSite(cfg), brokerHabits: brokerHabits{rounds: 8, window: 20}, step: plantStep, random: rand.New(rand.NewPCG(seed, 0)), fatalf: fatalf}
}

// add connects a device. With b, publishers wait for it.
func (p *plant) add(name string, b *policy.Backpressure, filters ...string) *device {
	own := policy.Default()
	own.Backpressure = b
	d := &device{plant: p, name: name, policy: &own, pace: 2}
	p.devices = append(p.devices, d)
	d.connect()
	d.subscribe("SUBSCRIBE", filters...)
	p.run(2*plantStep + 2*p.distance)
	return d
}

func (d *device) connect() { d.connectWith(nil) }

// connectWith has some bytes of the broker's come in the same read as its CONNACK.
func (d *device) connectWith(early []byte) {
	r := d.plant.newRig()
	d.rig, r.id, r.policy = r, d.name, d.policy
	r.receive(client, encode(codec.V311, "CONNECT", words{"resume": "", "client": d.name}))
	r.dial(nil)
	r.output = func(to turn.Side, packet []byte) {
		if packet != nil && to == broker {
			d.unread = append(d.unread, late[[]byte]{d.plant.now + d.plant.distance, bytes.Clone(packet)})
		} else if packet != nil {
			d.take(bytes.Clone(packet))
		}
	}
	r.receive(broker, append(encode(codec.V311, "CONNACK", d.connack()), early...))
}

func (d *device) subscribe(kind string, filters ...string) {
	if len(filters) > 0 {
		d.nextID++
		d.wire[client] = append(d.wire[client], encode(codec.V311, kind, words{"id": fmt.Sprint(d.nextID), "filters": strings.Join(filters, ",")})...)
	}
}

// leave cuts the device's cable. The broker keeps its subscriptions and its queue.
func (d *device) leave() {
	d.rig.event(func(t *turn.Turn) { d.rig.session.Abort(t, reason.ClientClosed, "") })
	d.rig.session.Free()
	d.rig.seat.Close()
	*d = device{plant: d.plant, name: d.name, policy: d.policy, pace: d.pace, replies: d.replies, atBroker: atBroker{filters: d.filters, queue: d.queue, lost: d.lost, hasSession: true}}
}

func (d *device) publish(n int, topic string, qos byte, size int) {
	for range n {
		d.toSend = append(d.toSend, codec.Publish{Topic: []byte(topic), QoS: qos, Payload: make([]byte, size)})
	}
}

// publishNumbered publishes messages that each have a payload of their own.
func (d *device) publishNumbered(n int, topic string, qos byte) {
	for range n {
		d.toSend = append(d.toSend, d.plant.numbered(topic, qos))
	}
}

func (p *plant) numbered(topic string, qos byte) codec.Publish {
	p.serial++
	return codec.Publish{Topic: []byte(topic), QoS: qos, Payload: fmt.Append(nil, p.serial)}
}

// take is the device reading a packet.
func (d *device) take(raw []byte) {
	switch h, _ := codec.ReadHeader(raw); h.Type {
	case codec.PUBLISH:
		var m codec.Publish
		_ = m.Decode(codec.V311, h, raw[h.Len:])
		d.inbox = append(d.inbox, late[codec.Publish]{d.plant.now + d.far, m})
	case codec.PUBREC:
		d.answers = append(d.answers, late[codec.Ack]{d.plant.now + d.far, codec.Ack{Type: codec.PUBREL, ID: ackedID(raw)}})
	case codec.PUBREL:
		d.answers = append(d.answers, late[codec.Ack]{d.plant.now + d.far, codec.Ack{Type: codec.PUBCOMP, ID: ackedID(raw)}})
	case codec.PUBACK, codec.PUBCOMP:
		d.unacked--
		d.acked++
	case codec.PINGRESP:
		d.pingresps++
		if !d.rig.status().Flows[broker].Paused {
			d.plant.fatalf("%s is being read, and got the answer to a ping of sluice's own", d.name)
		}
	}
}

func ackedID(ack []byte) uint16 { return binary.BigEndian.Uint16(ack[2:]) }

// firstAck is the type of a receiver's first answer, by QoS.
var firstAck = [3]codec.Type{1: codec.PUBACK, 2: codec.PUBREC}

// work is one step of the device's.
func (d *device) work() {
	d.rig.stall(client, d.stalled)
	for answer := range arrived(&d.answers, d.plant.now, math.MaxInt) {
		d.wire[client] = answer.Append(d.wire[client], codec.V311)
	}
	for n := 0; n < d.pace && len(d.inbox) > 0 && d.inbox[0].at <= d.plant.now && !d.stalled; n++ {
		m := d.inbox[0].value
		if d.replies != "" && bytes.HasPrefix(m.Topic, []byte("in/")) {
			if !d.replied {
				d.publish(1, d.replies, 1, 10)
			}
			if d.replied = d.unacked+len(d.toSend) > 0; d.replied {
				break
			}
		}
		d.receivedAt = d.plant.now
		if d.inbox, d.received = d.inbox[1:], d.received+1; m.QoS > 0 {
			d.wire[client] = (&codec.Ack{Type: firstAck[m.QoS], ID: m.ID}).Append(d.wire[client], codec.V311)
		}
	}
	for _, m := range d.toSend {
		if m.QoS > 0 {
			d.nextID = d.nextID%math.MaxUint16 + 1
			m.ID = d.nextID
			d.unacked++
		}
		d.wire[client] = m.Append(d.wire[client], codec.V311)
	}
	d.toSend = nil
}

// pump lets sluice read all that it wants to, and run its timers.
func (p *plant) pump(present []*device) {
	for moved := true; moved; {
		moved = false
		for _, d := range present {
			for _, side := range sides {
				if data := d.wire[side]; len(data) > 0 && d.rig.wants.Read[side] {
					n := min(len(data), 64<<10)
					d.wire[side], moved = data[n:], true
					d.rig.receive(side, data[:n])
				}
			}
			moved = d.rig.tick() || moved
		}
	}
}

func (p *plant) run(length time.Duration) {
	for end := p.now + length; p.now < end; p.now += p.step {
		present := slices.DeleteFunc(slices.Clone(p.devices), func(d *device) bool { return d.rig == nil })
		p.random.Shuffle(len(present), func(i, j int) { present[i], present[j] = present[j], present[i] })
		for _, d := range present {
			d.work()
		}
		p.pump(present)
		p.work(present)
		p.pump(present)
	}
}

// busy names a device that still has something to send, to be sent or to handle.
func (p *plant) busy() string {
	for _, d := range p.devices {
		if d.rig == nil {
			continue
		}
		status := d.rig.status()
		held := status.Flows[broker].Held + status.Flows[client].Held
		if n := held + d.unacked + len(d.toSend) + len(d.inbox) + len(d.queue) + len(d.unread) + len(d.unrouted) + len(d.sent) + len(d.wire[client]); n > 0 {
			return fmt.Sprintf("%s has %d things outstanding, is held by %q and waits for %q", d.name, n, status.Flows[broker].HeldBy, status.WaitsFor)
		}
	}
	return ""
}

// finish runs until everybody is done, and then requires that all credit has come back without a close to fetch it.
func (p *plant) finish(within time.Duration) {
	for end := p.now + within; p.busy() != ""; p.run(100 * time.Millisecond) {
		if p.now > end {
			p.fatalf("after %v, %s: %+v", within, p.busy(), p.shield.Subscribers(p.now))
		}
	}
	p.run(5 * time.Second) // for what the broker withheld to be passed
	tables := p.state.Memory.Used()
	p.state.Memory.Add(-tables) // filters, and tables that shrink later
	if left := p.leftovers(); left != nil {
		p.fatalf("at rest, left behind: %v", left)
	}
	p.state.Memory.Add(tables)
	for _, d := range p.devices {
		if d.rig != nil {
			d.leave()
		}
	}
	isConnected := func(s stats.Subscriber) bool { return s.Connected }
	if left := p.leftovers(); left != nil || slices.ContainsFunc(p.shield.Subscribers(p.now), isConnected) {
		p.fatalf("closed, left behind: %v %+v", left, p.shield.Subscribers(p.now))
	}
}
