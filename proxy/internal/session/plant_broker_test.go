package session_test

import (
	"bytes"
	"cmp"
	"math"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
)

// brokerHabits are how a plant's broker behaves. Like Mosquitto, it acknowledges at once, reads a packet from each socket
// in turn, and passes a QoS 2 message on only at its PUBREL. It withholds topics that end in denied.
type brokerHabits struct {
	rounds     int           // over all sockets, in a step
	window     int           // unacknowledged messages for a subscriber
	queueLimit int           // it drops what a subscriber has beyond that; zero is no limit
	distance   time.Duration // to sluice, one way
	disorder   time.Duration // it puts each publisher's messages off by up to that, and keeps only their own order
	retained   []codec.Publish
}

// atBroker is what the broker keeps for a device.
type atBroker struct {
	unread     []late[[]byte]
	sent       []late[[]byte]
	unrouted   []late[codec.Publish]
	unreleased map[uint16]codec.Publish
	filters    []string
	queue      []codec.Publish
	deliveryID uint16
	delivered  int // and not known to be acknowledged
	peakQueue  int
	lost       int // of what came through sluice
	deniedAll  bool
	hasSession bool
	ownWindow  int // if it is to get fewer at a time than others
}

func (d *device) connack() words {
	if d.hasSession {
		return words{"present": ""}
	}
	return words{}
}

// work is one step of the broker's.
func (p *plant) work(present []*device) {
	for range p.rounds {
		for _, d := range present {
			for packet := range arrived(&d.unread, p.now, 1) {
				d.serve(packet)
			}
			for m := range arrived(&d.unrouted, p.now, math.MaxInt) {
				p.route(m, true)
			}
			d.deliver()
		}
	}
	for _, d := range present {
		for packet := range arrived(&d.sent, p.now, math.MaxInt) {
			d.wire[broker] = append(d.wire[broker], packet...)
		}
	}
}

func (d *device) send(packet []byte) {
	d.sent = append(d.sent, late[[]byte]{d.plant.now + d.plant.distance, packet})
}

func (d *device) sendAck(kind codec.Type, id uint16) {
	d.send((&codec.Ack{Type: kind, ID: id}).Append(nil, codec.V311))
}

// serve is the broker reading one packet of the device's.
func (d *device) serve(raw []byte) {
	switch h, _ := codec.ReadHeader(raw); h.Type {
	case codec.PUBLISH:
		var m codec.Publish
		_ = m.Decode(codec.V311, h, raw[h.Len:])
		d.accept(m)
	case codec.PUBREL:
		d.putOff(d.unreleased[ackedID(raw)])
		d.sendAck(codec.PUBCOMP, ackedID(raw))
	case codec.PUBREC:
		d.sendAck(codec.PUBREL, ackedID(raw))
	case codec.PUBACK, codec.PUBCOMP:
		d.delivered--
	case codec.PINGREQ:
		d.send(encode(codec.V311, "PINGRESP", words{}))
	case codec.SUBSCRIBE, codec.UNSUBSCRIBE:
		d.serveFilters(raw)
	}
}

func (d *device) accept(m codec.Publish) {
	if m.QoS > 0 {
		d.sendAck(firstAck[m.QoS], m.ID)
	}
	if m.QoS < 2 {
		d.putOff(m)
		return
	}
	if d.unreleased == nil {
		d.unreleased = map[uint16]codec.Publish{}
	}
	d.unreleased[m.ID] = m
}

func (d *device) putOff(m codec.Publish) {
	p := d.plant
	d.unrouted = append(d.unrouted, late[codec.Publish]{p.now + time.Duration(p.random.Float64()*float64(p.disorder)), m})
}

func (d *device) serveFilters(raw []byte) {
	kind, w, _ := decode(codec.V311, raw)
	filters := strings.Split(w["filters"], ",")
	if kind == codec.UNSUBSCRIBE {
		d.filters = slices.DeleteFunc(d.filters, func(f string) bool { return slices.Contains(filters, f) })
		d.send(encode(codec.V311, "UNSUBACK", w))
		return
	}
	d.filters = append(d.filters, filters...)
	w["codes"] = strings.Repeat("02", len(filters))
	d.send(encode(codec.V311, "SUBACK", w))
	for _, m := range d.plant.retained {
		m.Retain = true
		d.queue = append(d.queue, m)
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

// route queues a message once for each subscriber and each group.
func (p *plant) route(m codec.Publish, cameThroughSluice bool) {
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
		isFull := p.queueLimit > 0 && len(d.queue)+d.delivered >= p.queueLimit
		switch {
		case d.rig == nil && m.QoS == 0: // it is not kept for a session that is away
		case !isFull && !d.deniedAll && !bytes.HasSuffix(m.Topic, []byte("denied")):
			d.queue = append(d.queue, m)
			d.peakQueue = max(d.peakQueue, len(d.queue)+d.delivered)
		case cameThroughSluice:
			d.lost++
		}
	}
}

// deliver is the broker sending what the device has room for.
func (d *device) deliver() {
	for len(d.queue) > 0 && d.delivered < cmp.Or(d.ownWindow, d.plant.window) {
		m := d.queue[0]
		if d.queue = d.queue[1:]; m.QoS > 0 {
			d.deliveryID = d.deliveryID%math.MaxUint16 + 1
			m.ID = d.deliveryID
			d.delivered++
		}
		d.send(m.Append(nil, codec.V311))
	}
}
