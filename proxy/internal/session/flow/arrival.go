package flow

import (
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow/flights"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/tracing"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/backpressure"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

// Arrival is a PUBLISH while it is being fitted to its receiver. Once Publish is decoded, it goes through Flow.Arrive,
// and then through Flow.Discard, or else Flow.FilterRetransmission and Flow.Offer.
type Arrival struct {
	message message
	// Publish is what the receiver will get. Whoever alters it calls Change.
	Publish codec.Publish
	changed bool
	// asDelivered is the message as the broker sent it, before any rule. It is set only towards a subscriber.
	asDelivered backpressure.Content
	retain      bool
}

// QoS is the QoS at which its sender sent it.
func (a *Arrival) QoS() byte { return a.message.QoS }

// Dup reports whether its sender set DUP.
func (a *Arrival) Dup() bool { return a.message.Dup }

// Change says that the packet as it came will not do.
func (a *Arrival) Change() { a.changed = true }

// Changed reports whether the packet has to be written anew.
func (a *Arrival) Changed() bool { return a.changed }

// Lower has it sent on at a smaller QoS. Sluice then finishes the exchange with its sender.
func (a *Arrival) Lower(qos byte) {
	a.message.sendQoS = qos
	a.Publish.QoS = qos
	a.Publish.Dup = a.message.Dup && qos > 0 // [MQTT-3.3.1-2]
	a.changed = true
}

// Skip has sluice acknowledge it, and count it as dropped for why. Its receiver never sees it.
func (a *Arrival) Skip(why stats.Drop) { a.message.skip(why) }

// Reject has it answered with an error. At QoS 0 there is no answer, and it counts as dropped for why.
func (a *Arrival) Reject(why stats.Drop) {
	a.message.fate = reject
	a.message.drop = why
}

// RejectQoS has a QoS 1 or 2 message answered with an error, as its QoS is too high.
func (a *Arrival) RejectQoS() { a.message.fate = reject }

// ExpireAt has it skipped if it is still held at that moment.
func (a *Arrival) ExpireAt(moment time.Duration) { a.message.expires = moment }

// Stopped reports whether it has been skipped or rejected.
func (a *Arrival) Stopped() bool { return !a.message.fate.reachesReceiver() }

// IsResend reports whether it is a retransmission that the policy lets pass.
func (a *Arrival) IsResend() bool { return a.message.fate == resend }

// SizeFor is the size of the packet that a receiver would get.
func (a *Arrival) SizeFor(to *peer.Peer) int {
	return a.message.tail.sizeWith(a.Publish.Size(to.Version))
}

// Arrive counts a message that has been decoded from p, and notes how its sender sent it.
func (f *Flow) Arrive(now time.Duration, a *Arrival, p *peer.Packet) {
	f.allocTraffic()
	pub := &a.Publish
	f.sampler.Sample(f.env, f.to, now, pub.Topic, p.Size())
	a.message.Identity = flights.Identity{ID: pub.ID, QoS: pub.QoS, Dup: pub.Dup}
	a.message.sendQoS = pub.QoS
	if missing := p.Size() - len(p.Raw); missing > 0 {
		a.message.tail = f.expectTail(missing, pub)
	} else if a.message.QoS > 0 {
		a.message.Hash = f.env.Fingerprint(pub.Topic, pub.Payload)
	}
	if f.subscriber != nil {
		a.asDelivered = a.content()
		a.retain = pub.Retain
	}
}

// content is the message as it stands.
func (a *Arrival) content() backpressure.Content {
	pub := &a.Publish
	return backpressure.Content{Topic: pub.Topic, Payload: pub.Payload, PayloadSize: len(pub.Payload) + a.message.tail.length()}
}

// Discard drops a message because its connection is ending. It is never acknowledged, so its sender still has it.
func (f *Flow) Discard(t *turn.Turn, a *Arrival) {
	f.CountUnflushed(1)
	f.trace(t, tracing.Dropped, stats.Unflushed.String(), &a.message.Identity, a.Publish.Topic)
}
