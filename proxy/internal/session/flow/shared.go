package flow

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/shield/backpressure"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/lag"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

// Shared is a connection's part in the limits that span connections.
type Shared interface {
	// Take charges a message for the broker, or returns the limit that it must wait for.
	Take(now time.Duration, r credit.Request, m backpressure.Message) limit.Limit
	// PassesQoS0 reports whether no shared limit can hold or has to count a QoS 0 message now, so that Take may be left out.
	PassesQoS0() bool
	// Answered says how long the broker took to answer a message of some size.
	Answered(now, ackTime time.Duration, size int)
	// EndBooking gives back the shared credit of a message of some size.
	EndBooking(size int)
	// Concluded says how the exchange of a message that was taken at QoS 1 or 2 has ended.
	Concluded(now time.Duration, id uint16, outcome lag.Outcome)
	// Rest says that the connection has gone quiet, so that what it keeps for its traffic can be freed.
	Rest()
	// Settle ends an event, and returns when it wants another at the latest, or zero.
	Settle(now time.Duration, f limit.FlowState) time.Duration
	// WaitsFor names the subscriber that backpressure holds the connection's messages for.
	WaitsFor() string
	// Close gives back everything.
	Close()
}

// SettleShared ends an event for the shared limits, and returns when they want another at the latest, or zero.
func (f *Flow) SettleShared(now time.Duration) time.Duration {
	if f.shared == nil {
		return 0
	}
	firstIsAcked := false
	if f.Held() > 0 {
		first := f.queue.head()
		firstIsAcked = first.sendQoS > 0 && !f.repeatsFlight(&first.message)
	}
	return f.shared.Settle(now, limit.FlowState{
		HeldBy:       f.heldBy,
		FirstIsAcked: firstIsAcked,
		QoS0HeldBy:   f.qos0HeldBy,
		BrokerRead:   !f.receiver.Paused(),
		AwaitsSuback: f.AwaitsSuback(),
	})
}

// request describes the flow's next message to the shared limits.
func (f *Flow) request(size, bytesBehind int, acked bool) credit.Request {
	// What has been read and not parsed yet is waiting too. It is taken to be more messages like this one.
	behind := int(uint32(bytesBehind) / uint32(max(size, 1))) // a narrow division is much faster
	waiting := max(f.queue.count(), 1) + behind
	ready := waiting
	if acked {
		ready = min(ready, f.window.Size()-f.window.Used())
	}
	waitingBytes := max(f.queue.bytes(), size) + bytesBehind
	live := !f.sender.Paused() && f.backlog.Live(behind, waitingBytes)
	return credit.Request{Size: size, Ready: ready, IsAll: ready == waiting && !f.sender.Paused(), Acked: acked, Live: live}
}
