package flow

import (
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow/flights"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/tracing"
)

// SetTracer starts a trace of all packets that go the flow's way, or with nil ends it.
func (f *Flow) SetTracer(tracer tracing.Tracer) {
	o := f.copyOptions()
	o.tracer = tracer
	f.setOptions(o)
}

// Traced reports whether somebody watches.
func (f *Flow) Traced() bool { return f.options != nil && f.options.tracer != nil }

// TraceReceived traces a packet that the sender of a traced flow has sent.
func (f *Flow) TraceReceived(now time.Duration, p *peer.Packet) {
	tracing.Input(f.tracer(), now, f.sender, p)
}

// TraceOutput traces what the receiver has been sent in this event since it was last called.
// Every other step calls it first, to keep the order.
func (f *Flow) TraceOutput(t *turn.Turn) {
	if f.Traced() {
		f.traceSent(t)
	}
}

func (f *Flow) traceSent(t *turn.Turn) {
	tracing.Output(f.tracer(), t.Now, f.receiver, f.receiver.TakeUntraced(t))
}

// trace traces what the flow does with a message. topic may be nil.
func (f *Flow) trace(t *turn.Turn, action tracing.Action, detail string, m *flights.Identity, topic []byte) {
	if f.Traced() {
		f.traceSent(t)
		f.tracer().Trace(t.Now, tracing.Step{Action: action, Detail: detail, To: f.to, Type: codec.PUBLISH, ID: m.ID, Topic: topic, QoS: m.QoS, Dup: m.Dup})
	}
}
