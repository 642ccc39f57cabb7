// Package tracing is what a session tells a trace: the steps that each packet takes.
// It must not know who watches, or how a step is shown.
package tracing

import (
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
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

// Input traces a packet that a peer has sent.
func Input(tracer Tracer, now time.Duration, from *peer.Peer, p *peer.Packet) {
	step := describe(from.Version, p)
	step.Action = Received
	step.To = from.Side.Other()
	tracer.Trace(now, step)
}

// Output traces the packets in some output for a peer. The last may be only the start of one.
func Output(tracer Tracer, now time.Duration, to *peer.Peer, output []byte) {
	for len(output) > 0 {
		header, err := codec.ReadHeader(output)
		if err != nil {
			return
		}
		size := min(header.Size(), len(output))
		step := describe(to.Version, &peer.Packet{Header: header, Raw: output[:size]})
		step.Action = Sent
		step.To = to.Side
		tracer.Trace(now, step)
		output = output[size:]
	}
}

// describe reads what a trace shows of a packet in some version. A part that cannot be read stays zero.
func describe(v codec.Version, p *peer.Packet) Step {
	step := Step{Type: p.Type, Size: p.Size()}
	switch body := p.Body(); p.Type {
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
