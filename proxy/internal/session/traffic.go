package session

import "time"

// traffic is the part of a flow that it needs only while it has messages or requests. Most connections are idle, so all
// idle flows point to their server's one empty traffic, which is only ever read. A flow gets its own in wake, at the first
// packet that could change it, and gives it up in shrink.
type traffic struct {
	queue        queue
	outgoing     *tail   // of the message that the receiver has had a part of
	tailMemory   int     // of the held and outgoing tails
	backlog      backlog // towards the broker
	flights      flights
	requests     requests
	recent       *recent
	writing      []uint16      // lowered to QoS 0, and to be acknowledged once written
	retryAt      time.Duration // when the rate will allow the first held message
	leaseDueAt   time.Duration // no lease runs out before this; zero if there is none
	answeredAt   time.Duration // when the receiver last answered a message
	writeOffAt   time.Duration // no message that was passed over is old enough before this; zero if there is none
	observedAt   time.Duration // when observe mode last let a message through that a limit would have held
	windowFullAt time.Duration // when the window will have been full for too long
	// mostWaiting is the most of a client's that has waited since a message last moved, and grewAt is when that last rose.
	mostWaiting int
	grewAt      time.Duration

	awaitingPubrel      int32 // flights whose credit waits for the sender's PUBREL
	awaitingPubrelLocal int32 // flights that sluice finishes itself at that PUBREL
	leases              int32 // flights that hold shared credit
	ownAcks             int32 // flights whose answer is sluice's own, and waits for its turn
}

func (f *flow) isIdle() bool { return f.traffic == &f.env.server.noTraffic }

// wake comes before anything that changes the traffic of a flow that may be idle.
func (f *flow) wake() {
	if f.isIdle() {
		f.traffic = new(traffic)
	}
}

// shrink frees the tables of a flow that has gone quiet.
func (f *flow) shrink() { f.traffic = &f.env.server.noTraffic }

// shrinkAt is when the flow will have been quiet for long enough, or zero.
func (f *flow) shrinkAt() time.Duration {
	if f.isIdle() || f.flights.count > 0 || f.holdsAny() {
		return 0
	}
	if f.requests.owed > 0 || f.mostWaiting > 0 {
		return 0
	}
	return f.activeAt + crossingTime + time.Second
}
