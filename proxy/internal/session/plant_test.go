package session_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// plant is many sessions around a model broker that routes. Like Mosquitto, the broker acknowledges at once,
// reads a packet from each socket in turn, and sends a subscriber 20 unacknowledged messages at most.
type plant struct {
	*site
	random  *rand.Rand
	devices []*device
	fatalf  func(format string, args ...any)
}

const (
	plantStep      = 5 * time.Millisecond
	brokerInFlight = 20
)

// device is a model client, and what the broker keeps for it.
type device struct {
	plant  *plant
	name   string
	policy *policy.Policy
	rig    *rig // nil while it is away

	toSend   []codec.Publish
	unacked  int
	acked    int
	nextID   uint16
	wire     [2][]byte // what it and the broker have sent, and sluice has not read
	inbox    []codec.Publish
	received int

	pace    int    // deliveries that it handles in a step
	stalled bool   // it handles none
	replies string // for each delivery on a topic under in/ it publishes here, and awaits that ack before it goes on
	replied bool

	// The broker's side.
	unread    [][]byte
	filters   []string
	queue     []codec.Publish
	delivered int // and not known to be acknowledged
	peakQueue int
}

func newPlant(seed uint64, maxInflight int, fatalf func(string, ...any)) *plant {
	cfg := plainConfig(config.Protocol311)
	cfg.Upstreams[0].MaxInflight = maxInflight
	return &plant{site: newSite(cfg), random: rand.New(rand.NewPCG(seed, 0)), fatalf: fatalf}
}

// add connects a device. With b, publishers wait for it.
func (p *plant) add(name string, b *policy.Backpressure, filters ...string) *device {
	own := policy.Default()
	own.Backpressure = b
	d := &device{plant: p, name: name, policy: &own, pace: 2}
	p.devices = append(p.devices, d)
	d.connect()
	d.subscribe("SUBSCRIBE", filters...)
	p.run(2 * plantStep)
	return d
}

func (d *device) connect() {
	r := d.plant.newRig()
	d.rig, r.id, r.policy = r, d.name, d.policy
	r.receive(client, encode(codec.V311, "CONNECT", words{"resume": "", "client": d.name}))
	r.dial(nil)
	r.receive(broker, encode(codec.V311, "CONNACK", words{}))
	r.output = func(to turn.Side, packet []byte) {
		if packet != nil && to == broker {
			d.unread = append(d.unread, bytes.Clone(packet))
		} else if packet != nil {
			d.take(bytes.Clone(packet))
		}
	}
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
	*d = device{plant: d.plant, name: d.name, policy: d.policy, pace: d.pace, replies: d.replies, filters: d.filters, queue: d.queue}
}

func (d *device) publish(n int, topic string, qos byte, size int) {
	for range n {
		d.toSend = append(d.toSend, codec.Publish{Topic: []byte(topic), QoS: qos, Payload: make([]byte, size)})
	}
}

// take is the device reading a packet.
func (d *device) take(raw []byte) {
	switch h, _ := codec.ReadHeader(raw); h.Type {
	case codec.PUBLISH:
		var m codec.Publish
		_ = m.Decode(codec.V311, h, raw[h.Len:])
		d.inbox = append(d.inbox, m)
	case codec.PUBACK:
		d.unacked--
		d.acked++
	case codec.PINGRESP:
		if !d.rig.status().Flows[broker].Paused {
			d.plant.fatalf("%s is being read, and got the answer to a ping of sluice's own", d.name)
		}
	}
}

// work is one step of the device's.
func (d *device) work() {
	d.rig.stall(client, d.stalled)
	for n := 0; n < d.pace && len(d.inbox) > 0 && !d.stalled; n++ {
		m := d.inbox[0]
		if d.replies != "" && bytes.HasPrefix(m.Topic, []byte("in/")) {
			if !d.replied {
				d.publish(1, d.replies, 1, 10)
			}
			if d.replied = d.unacked+len(d.toSend) > 0; d.replied {
				break
			}
		}
		if d.inbox, d.received = d.inbox[1:], d.received+1; m.QoS > 0 {
			d.wire[client] = (&codec.Ack{Type: codec.PUBACK, ID: m.ID}).Append(d.wire[client], codec.V311)
		}
	}
	for _, m := range d.toSend {
		if m.QoS > 0 {
			d.nextID++
			m.ID = d.nextID
			d.unacked++
		}
		d.wire[client] = m.Append(d.wire[client], codec.V311)
	}
	d.toSend = nil
}

// serve is the broker reading one packet of the device's.
func (d *device) serve() {
	raw := d.unread[0]
	d.unread = d.unread[1:]
	kind, w, _ := decode(codec.V311, raw)
	answer := func(kind string) { d.wire[broker] = append(d.wire[broker], encode(codec.V311, kind, w)...) }
	switch filters := strings.Split(w["filters"], ","); kind {
	case codec.PUBLISH:
		m := codec.Publish{Topic: []byte(w["topic"]), Payload: []byte(w["payload"]), QoS: byte(w.number("qos", 0))}
		if d.plant.route(m); m.QoS > 0 {
			answer("PUBACK")
		}
	case codec.PUBACK:
		d.delivered--
	case codec.PINGREQ:
		answer("PINGRESP")
	case codec.SUBSCRIBE:
		d.filters = append(d.filters, filters...)
		w["codes"] = strings.Repeat("01", len(filters))
		answer("SUBACK")
	case codec.UNSUBSCRIBE:
		d.filters = slices.DeleteFunc(d.filters, func(f string) bool { return slices.Contains(filters, f) })
		answer("UNSUBACK")
	}
}

const sharedPrefix = "$share/g/"

var filterPatterns sync.Map

func matches(filter string, topic []byte) bool {
	pattern, ok := filterPatterns.Load(filter)
	if !ok {
		text := strings.NewReplacer(sharedPrefix, "", "+", "[^/]*", "/#", "(/.*)?").Replace(filter)
		pattern, _ = filterPatterns.LoadOrStore(filter, regexp.MustCompile("^"+text+"$"))
	}
	return pattern.(*regexp.Regexp).Match(topic)
}

// route queues a message once for each subscriber and each group. It withholds topics that end in denied.
func (p *plant) route(m codec.Publish) {
	if bytes.HasSuffix(m.Topic, []byte("denied")) {
		return
	}
	var receivers, group []*device
	for _, d := range p.devices {
		subscribed := func(shared bool) bool {
			return slices.ContainsFunc(d.filters, func(f string) bool { return strings.HasPrefix(f, sharedPrefix) == shared && matches(f, m.Topic) })
		}
		if subscribed(false) {
			receivers = append(receivers, d)
		}
		if subscribed(true) {
			group = append(group, d)
		}
	}
	if len(group) > 0 {
		receivers = append(receivers, group[p.random.IntN(len(group))])
	}
	for _, d := range receivers {
		d.queue = append(d.queue, m)
		d.peakQueue = max(d.peakQueue, len(d.queue)+d.delivered)
	}
}

// deliver is the broker sending what the device has room for.
func (d *device) deliver() {
	for len(d.queue) > 0 && d.delivered < brokerInFlight {
		m := d.queue[0]
		if d.queue = d.queue[1:]; m.QoS > 0 {
			d.nextID++
			m.ID = d.nextID
			d.delivered++
		}
		d.wire[broker] = m.Append(d.wire[broker], codec.V311)
	}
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
	for end := p.now + length; p.now < end; p.now += plantStep {
		present := slices.DeleteFunc(slices.Clone(p.devices), func(d *device) bool { return d.rig == nil })
		p.random.Shuffle(len(present), func(i, j int) { present[i], present[j] = present[j], present[i] })
		for _, d := range present {
			d.work()
		}
		p.pump(present)
		for range 8 { // rounds of the broker's
			for _, d := range present {
				if len(d.unread) > 0 {
					d.serve()
				}
				d.deliver()
			}
		}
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
		if n := held + d.unacked + len(d.toSend) + len(d.inbox) + len(d.queue) + len(d.unread) + len(d.wire[client]); n > 0 {
			return fmt.Sprintf("%s has %d things outstanding, is held by %q and waits for %q", d.name, n, status.Flows[broker].HeldBy, status.WaitsFor)
		}
	}
	return ""
}

// finish runs until everybody is done, and then requires that all credit has come back without a close to fetch it.
func (p *plant) finish(within time.Duration) {
	for end := p.now + within; p.busy() != ""; p.run(100 * time.Millisecond) {
		if p.now > end {
			p.fatalf("after %v, %s: %+v", within, p.busy(), p.shield.Lags())
		}
	}
	p.run(500 * time.Millisecond)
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
	if left := p.leftovers(); left != nil || len(p.shield.Lags()) > 0 {
		p.fatalf("closed, left behind: %v %+v", left, p.shield.Lags())
	}
}
