package flow

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow/backlog"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow/flights"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow/requests"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

// traffic is the part of a flow that it needs only while it has messages or requests. Most connections are idle, and an
// idle flow has none. So an entry point either checks isIdle or calls allocTraffic, and what it calls relies on that.
// The steps of an Arrival rely on Arrive.
type traffic struct {
	queue        queue
	outgoing     *tail            // of the message that the receiver has had a part of
	tailMemory   int              // of the held and outgoing tails
	backlog      backlog.Detector // towards the broker
	growth       growth           // the same
	flights      flights.Table
	requests     requests.Table
	recent       *flights.Recent
	writing      []uint16      // lowered to QoS 0, and to be acknowledged once written
	retryAt      time.Duration // when the rate will allow the first held message
	bookingDueAt time.Duration // no booking runs out before this; zero if there is none
	answeredAt   time.Duration // when the receiver last answered a message
	writeOffAt   time.Duration // no message that was passed over is old enough before this; zero if there is none
	observedAt   time.Duration // when observe mode last let a message through that a limit would have held
	windowFullAt time.Duration // when the window will have been full for too long
	observedBy   limit.Limit   // the limit that observedAt is about

	awaitingPubrel      int32 // flights whose credit waits for the sender's PUBREL
	awaitingPubrelLocal int32 // flights that sluice finishes itself at that PUBREL
	qos2InFlight        int32 // flights that hold credit at QoS 2
	bookings            int32 // flights that hold shared credit
	ownAcks             int32 // flights whose answer is sluice's own, and waits for its turn
}

func (f *Flow) isIdle() bool { return f.traffic == nil }

// allocTraffic comes before anything that changes the traffic of a flow that may be idle.
func (f *Flow) allocTraffic() {
	if f.isIdle() {
		f.traffic = new(traffic)
	}
}

// Shrink frees the tables of a flow that has gone quiet.
func (f *Flow) Shrink() {
	f.traffic = nil
	f.fitWindow()
	if f.shared != nil {
		f.shared.Rest()
	}
}

// ShrinkAt is when the flow will have been quiet for long enough, or zero.
func (f *Flow) ShrinkAt() time.Duration {
	if f.isIdle() || f.flights.Count() > 0 {
		return 0
	}
	if f.HoldsAny() || f.AwaitsSuback() {
		return 0
	}
	return f.activeAt + flights.CrossingTime + time.Second
}
