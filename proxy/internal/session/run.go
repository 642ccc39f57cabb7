package session

import (
	"encoding/binary"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

// A flood of QoS 0 is the most messages that sluice ever sees in one read. Where nothing can hold, change or watch them,
// a run of them is only framed and counted, and is copied in one piece.

// passesRuns reports whether a QoS 0 message without properties would cross the flow at once, and as it came.
func (s *Session) passesRuns(t *turn.Turn, f *flow) bool {
	isIdle := s.phase == open && f.queue.count() == 0 && f.outgoing == nil
	if !isIdle || f.sender.partial != nil || f.sender.isV5() != f.receiver.isV5() {
		return false
	}
	changes := f.aliases != nil || s.usesEnvelope()
	watched := f.protection != nil || s.tracer != nil
	if changes || watched || f.rate != nil {
		return false
	}
	unlimited := f.shared == nil || f.shared.PassesQoS0()
	return unlimited && f.accepting() && f.socketHasRoom(t)
}

// passRun forwards the whole, plain QoS 0 messages at the start of data, and returns the rest.
func (s *Session) passRun(t *turn.Turn, f *flow, data []byte) (rest []byte) {
	largest := min(f.sender.maySend, f.receiver.accepts)
	if f.to == broker {
		largest = min(largest, s.policy.MaxPacketSize) // observe mode counts a larger one
	}
	rest = data
	for len(rest) > 0 && isQoS0Publish(rest[0]) {
		header, err := codec.ReadHeader(rest)
		size := header.Size()
		if err != nil || size > len(rest) || size > largest {
			break
		}
		topic := plainTopic(rest[header.Len:size], f.sender.isV5())
		if topic == nil {
			break
		}
		f.sample(t.Now, topic, size)
		f.tally.sent[0]++
		rest = rest[size:]
	}
	if run := data[:len(data)-len(rest)]; len(run) > 0 {
		t.Out[f.to] = append(t.Out[f.to], run...)
		f.activeAt = t.Now
	}
	return rest
}

// isQoS0Publish reports whether a packet's first byte is that of a QoS 0 message without DUP.
func isQoS0Publish(first byte) bool {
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
