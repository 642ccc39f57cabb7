package flow

import (
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/backpressure"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

// A flood of QoS 0 is the most messages that sluice ever sees in one read. Where nothing can hold, change or watch them,
// a run of them is only framed, counted and entered in the subscribers' accounts, and is copied in one piece.

// PassesRuns reports whether a QoS 0 message without properties would cross the flow at once, and as it came.
func (f *Flow) PassesRuns(t *turn.Turn) bool {
	if f.options != nil || f.HoldsAny() {
		return false
	}
	// In observe mode a message goes though it has met a limit, which a run has no way to report.
	mayBeObserved := f.meetsSharedLimits() && f.env.Observing()
	return !mayBeObserved && f.Accepting() && f.socketHasRoom(t)
}

func (f *Flow) meetsSharedLimits() bool { return f.shared != nil && !f.shared.PassesQoS0() }

// PassRun forwards the whole, plain QoS 0 messages at the start of data, and returns the rest.
func (f *Flow) PassRun(t *turn.Turn, data []byte) (rest []byte) {
	largest := min(f.sender.MaySend, f.receiver.Accepts)
	if f.to == broker {
		largest = min(largest, f.env.Policy.MaxPacketSize) // observe mode counts a larger one
	}
	isShared := f.meetsSharedLimits()
	rest = data
	for len(rest) > 0 && peer.IsQoS0Publish(rest[0]) {
		header, err := codec.ReadHeader(rest)
		size := header.Size()
		if err != nil || size > len(rest) || size > largest {
			break
		}
		topic, payload := peer.SplitPlain(rest[header.Len:size], f.sender.IsV5())
		if topic == nil {
			break
		}
		content := backpressure.Content{Topic: topic, Payload: payload, PayloadSize: len(payload)}
		if isShared && !f.takeShared(t.Now, &content, size, len(rest)-size) {
			break // the ordinary path holds it
		}
		if f.subscriber != nil {
			token := f.subscriber.Arrived(t.Now, &content, rest[0]&peer.RetainFlag != 0)
			f.subscriber.Written(token, size, len(t.Out[f.to])+len(data)-len(rest)+size)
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

// takeShared reports whether the shared limits let a message of a run go.
func (f *Flow) takeShared(now time.Duration, content *backpressure.Content, size, behind int) bool {
	f.allocTraffic()
	return f.shared.Take(now, f.request(size, behind, false), backpressure.Message{Content: *content}) == limit.None
}
