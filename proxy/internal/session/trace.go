package session

import (
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

// Tracer is told of each packet of a connection, and of what sluice does with it. It is never shown a payload or a password.
type Tracer interface {
	// Trace is called during an event, and must not block. The step's Topic is valid only until it returns.
	Trace(now time.Duration, step Step)
}

// Action is what happens to a packet.
type Action string

// The actions. A message that is forwarded at once is Received and then Sent.
const (
	Received Action = "received"
	Sent     Action = "sent"
	Held     Action = "held"        // Detail is the limit
	Observed Action = "would_hold"  // in observe mode; Detail is the limit
	Stripped Action = "stripped"    // it was a retransmission
	Dropped  Action = "dropped"     // Detail is the cause
	Rejected Action = "rejected"    // sluice answers it with an error
	Lowered  Action = "lowered"     // to a smaller QoS
	WroteOff Action = "written_off" // its receiver never answered
)

// Step is one action on one packet.
type Step struct {
	Action Action
	Detail string
	To     turn.Side // where the packet is going

	Type        codec.Type
	Size        int    // zero if it is not known
	ID          uint16 // zero if it has none
	Topic       []byte // of a message, or the first filter of a SUBSCRIBE or an UNSUBSCRIBE: a peer's own text
	QoS         byte
	Dup, Retain bool
	Code        byte // of an ack, a CONNACK or a DISCONNECT, or the first of a SUBACK
}

// SetTracer starts a trace, or with nil ends it. It may be called during an event, also from Host.Identify,
// and the trace then begins with the CONNECT.
func (s *Session) SetTracer(tracer Tracer) { s.tracer = tracer }

// describe reads what a trace shows of a packet in some version. A part that cannot be read stays zero.
func describe(v codec.Version, p *packet) Step {
	step := Step{Type: p.Type, Size: p.Size()}
	switch body := p.body(); p.Type {
	case codec.PUBLISH:
		var m codec.Publish
		_ = m.Decode(v, p.Header, body)
		step.ID = m.ID
		step.Topic = m.Topic
		step.QoS = m.QoS
		step.Dup = m.Dup
		step.Retain = m.Retain
	case codec.PUBACK, codec.PUBREC, codec.PUBREL, codec.PUBCOMP:
		var ack codec.Ack
		_ = ack.Decode(v, p.Header, body)
		step.ID = ack.ID
		step.Code = ack.Code
	case codec.SUBSCRIBE, codec.UNSUBSCRIBE:
		var request codec.Subscribe
		_ = request.Decode(v, p.Header, body)
		step.ID = request.ID
		for filter, options := range request.Filters() {
			step.Topic = filter
			step.QoS = options.QoS()
			break
		}
	case codec.SUBACK, codec.UNSUBACK:
		var ack codec.Suback
		_ = ack.Decode(v, p.Header, body)
		step.ID = ack.ID
		if len(ack.Codes) > 0 {
			step.Code = ack.Codes[0]
		}
	case codec.CONNACK:
		var connack codec.Connack
		_ = connack.Decode(v, body)
		step.Code = connack.Code
	case codec.DISCONNECT, codec.AUTH:
		var notice codec.Notice
		_ = notice.Decode(v, p.Header, body)
		step.Code = notice.Code
	}
	return step
}

// tracePacket traces a packet that a peer has sent, or is being sent.
func (e *environment) tracePacket(now time.Duration, action Action, peer *peer, p *packet) {
	step := describe(peer.version, p)
	step.Action = action
	step.To = peer.side
	if action == Received {
		step.To = peer.side.Other()
	}
	e.tracer.Trace(now, step)
}

// traceOutput traces what has been written in this event since it was last called. Every other step calls it first, to keep the order.
func (s *Session) traceOutput(t *turn.Turn) {
	s.flows[broker].traceOutput(t)
	s.flows[client].traceOutput(t)
}

func (f *flow) traceOutput(t *turn.Turn) {
	to := f.receiver
	if f.env.tracer == nil || to.midPacket != nil { // what is written now is moved aside, and traced when it follows the packet
		return
	}
	out := t.Out[f.to]
	for rest := out[min(int(to.traced), len(out)):]; len(rest) > 0; {
		header, err := codec.ReadHeader(rest)
		if err != nil {
			break
		}
		size := min(header.Size(), len(rest))
		f.env.tracePacket(t.Now, Sent, to, &packet{header, rest[:size]})
		rest = rest[size:]
	}
	to.traced = int32(len(out))
}

// trace traces what the flow does with a message. topic may be nil.
func (f *flow) trace(t *turn.Turn, action Action, detail string, m *identity, topic []byte) {
	if f.env.tracer != nil {
		f.traceOutput(t)
		f.env.tracer.Trace(t.Now, Step{Action: action, Detail: detail, To: f.to, Type: codec.PUBLISH, ID: m.id, Topic: topic, QoS: m.qos, Dup: m.dup})
	}
}
