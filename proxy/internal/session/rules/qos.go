package rules

import (
	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// onQoSViolation applies on_qos_violation to a client's message above its maximum.
func (r *Rules) onQoSViolation(a *flow.Arrival, when Timing) error {
	from := &r.env.Peers[client]
	answer := r.env.ViolationAnswer(from.Version)
	// A client that could not have known would reconnect and resend the same message for ever.
	couldNotKnow := from.IsV5() && (when.BeforeConnack || a.Dup())
	switch {
	case answer == policy.ViolationDowngrade:
		a.Lower(r.terms.MaximumQoS)
	case answer == policy.ViolationReject || couldNotKnow:
		a.RejectQoS()
	default:
		return peer.Faultf(reason.QoSNotSupported, "PUBLISH at QoS %d, above the maximum of %d", a.QoS(), r.terms.MaximumQoS)
	}
	return nil
}

// capQoS lowers the QoS that a filter asks for to the client's maximum.
func (r *Rules) capQoS(o codec.Options) codec.Options {
	qos := o.QoS()
	if qos > r.terms.MaximumQoS {
		return o - codec.Options(qos-r.terms.MaximumQoS)
	}
	r.observeQoS(qos)
	return o
}

// observeQoS counts a QoS that only observe mode lets through.
func (r *Rules) observeQoS(qos byte) {
	if int(qos) > r.env.Policy.MaximumQoS && r.env.Observing() {
		r.env.Observe(limit.MaximumQoS)
	}
}
