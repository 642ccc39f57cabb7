package rules

import (
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// Timing is what the rules need to know of when a PUBLISH was sent.
type Timing struct {
	// BeforeConnack says that the client may have sent it before it was told its limits.
	BeforeConnack bool
	// DuringDrain says that it was read after a drain began.
	DuringDrain bool
}

// OnPublish fits a message to its receiver, and offers it to its flow. behind is how many bytes were read behind it.
func (r *Rules) OnPublish(t *turn.Turn, from turn.Side, p *peer.Packet, behind int, when Timing) error {
	f := &r.flows[from.Other()]
	var a flow.Arrival
	if err := r.readPublish(f, p, &a); err != nil {
		return err
	}
	f.Arrive(t.Now, &a, p)
	// A protected subscriber goes on receiving, so that what its publishers are flushing has somewhere to go.
	refusedByDrain := when.DuringDrain && a.QoS() > 0 && !f.DelaysDrain()
	if refusedByDrain || !f.Accepting() {
		f.Discard(t, &a)
		return nil
	}
	if from == broker {
		r.fitToClient(t.Now, f, &a)
	} else if err := r.fitToBroker(t.Now, f, &a, when); err != nil {
		return err
	}
	if a.QoS() > 0 {
		goesOn := f.FilterRetransmission(t, &a)
		if !goesOn {
			return nil
		}
		if from == client && r.forbidsOverrun(when) && !a.IsResend() {
			if err := r.checkOverrun(); err != nil {
				return err
			}
		}
	}
	f.Offer(t, &a, p, behind)
	return nil
}

// readPublish decodes a message, and gives it its topic if it came by an alias.
func (r *Rules) readPublish(f *flow.Flow, p *peer.Packet, a *flow.Arrival) error {
	pub := &a.Publish
	from := f.Sender()
	if err := pub.Decode(from.Version, p.Header, p.Body()); err != nil {
		tolerated := r.env.Lenient() && lacksOnlyID(pub, p)
		if !tolerated {
			return err
		}
	}
	if f.HasOptionalRules() {
		r.optionalOnReading(a)
	}
	lacksTopic := len(pub.Topic) == 0 && !r.env.Lenient()
	if len(pub.Properties) > 0 || lacksTopic {
		return r.resolveTopic(from.Side, a)
	}
	return nil
}

// lacksOnlyID reports whether identifier 0 is all that is wrong with a 3.x PUBLISH.
func lacksOnlyID(pub *codec.Publish, p *peer.Packet) bool {
	const lengthAndID = 4
	hasAllFields := pub.Topic != nil && len(p.Body()) >= len(pub.Topic)+lengthAndID
	return hasAllFields && pub.QoS > 0 && pub.ID == 0
}

func (r *Rules) fitToBroker(now time.Duration, f *flow.Flow, a *flow.Arrival, when Timing) error {
	if a.QoS() > r.terms.MaximumQoS {
		if err := r.onQoSViolation(a, when); err != nil || a.Stopped() {
			return err
		}
	} else {
		r.observeQoS(a.QoS())
	}
	if f.HasOptionalRules() {
		if err := r.optionalToBroker(now, a); err != nil {
			return err
		}
	}
	if !a.Changed() {
		return nil
	}
	if size := a.SizeFor(f.Receiver()); size > f.Receiver().Accepts {
		if !f.Sender().IsV5() {
			return peer.Faultf(reason.PacketTooLarge, "PUBLISH of %d bytes with its envelope", size)
		}
		a.Reject(stats.TooLarge)
	}
	return nil
}

func (r *Rules) fitToClient(now time.Duration, f *flow.Flow, a *flow.Arrival) {
	if f.HasOptionalRules() {
		r.optionalToClient(now, a)
	}
	if !a.Stopped() && a.SizeFor(f.Receiver()) > f.Receiver().Accepts {
		a.Skip(stats.TooLarge) // [MQTT-3.1.2-25]
	}
}

// forbidsOverrun reports whether on_overrun = "disconnect" applies to a client's message.
func (r *Rules) forbidsOverrun(when Timing) bool {
	return r.env.Policy.OnOverrun == policy.OverrunDisconnect && r.env.Peers[client].IsV5() && !when.BeforeConnack
}

// checkOverrun holds a client's new QoS 1 or 2 message to its Receive Maximum.
func (r *Rules) checkOverrun() error {
	if r.flows[broker].Outstanding() < int(r.terms.ReceiveMaximum) {
		return nil
	}
	if r.env.Observing() {
		r.env.Observe(limit.ReceiveMaximum)
		return nil
	}
	return peer.Faultf(reason.ReceiveMaximumExceeded, "more than %d messages in flight", r.terms.ReceiveMaximum)
}
