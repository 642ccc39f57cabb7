package flow

import (
	"encoding/binary"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

// A flood of QoS 0 is the most messages that sluice ever sees in one read. Where nothing can hold, change or watch them,
// a run of them is only framed and counted, and is copied in one piece.

// PassesRuns reports whether a QoS 0 message without properties would cross the flow at once, and as it came.
func (f *Flow) PassesRuns(t *turn.Turn) bool {
	if f.options != nil || f.HoldsAny() {
		return false
	}
	unlimited := f.shared == nil || f.shared.PassesQoS0()
	return unlimited && f.Accepting() && f.socketHasRoom(t)
}

// PassRun forwards the whole, plain QoS 0 messages at the start of data, and returns the rest.
func (f *Flow) PassRun(t *turn.Turn, data []byte) (rest []byte) {
	largest := min(f.sender.MaySend, f.receiver.Accepts)
	if f.to == broker {
		largest = min(largest, f.env.Policy.MaxPacketSize) // observe mode counts a larger one
	}
	rest = data
	for len(rest) > 0 && IsQoS0Publish(rest[0]) {
		header, err := codec.ReadHeader(rest)
		size := header.Size()
		if err != nil || size > len(rest) || size > largest {
			break
		}
		topic := plainTopic(rest[header.Len:size], f.sender.IsV5())
		if topic == nil {
			break
		}
		f.sampler.Sample(f.env, f.to, t.Now, topic, size)
		f.tally.Sent(0)
		rest = rest[size:]
	}
	if run := data[:len(data)-len(rest)]; len(run) > 0 {
		t.Out[f.to] = append(t.Out[f.to], run...)
		f.activeAt = t.Now
	}
	return rest
}

// IsQoS0Publish reports whether a packet's first byte is that of a QoS 0 message without DUP.
func IsQoS0Publish(first byte) bool {
	const retain = 1
	return first&^retain == byte(codec.PUBLISH)<<4
}

// plainTopic returns the topic of a QoS 0 message, or nil if it has none, or is malformed or has properties.
func plainTopic(body []byte, isV5 bool) []byte {
	if len(body) < 2 {
		return nil
	}
	end := 2 + int(binary.BigEndian.Uint16(body))
	if end == 2 || end > len(body) {
		return nil
	}
	if isV5 && (end == len(body) || body[end] != 0) {
		return nil
	}
	return body[2:end]
}
