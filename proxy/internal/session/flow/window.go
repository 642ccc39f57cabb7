package flow

import (
	"time"

	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/notice"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

// fullWindowTime is how long a window may stay full before the host is told.
const fullWindowTime = 10 * time.Second

// policyWindow is the window that the policy asks for.
func (f *Flow) policyWindow() int {
	switch {
	case f.limits.Window != 0:
		return f.limits.Window
	case f.to == broker && f.isIdle():
		return policy.FirstBrokerWindow
	case f.to == broker:
		return policy.FirstBrokerWindow << f.growth.doublings
	case f.receiveMaximumStated:
		return int(f.receiveMaximum)
	}
	return policy.DefaultClientWindow
}

// fitWindow follows a change of the policy's window.
func (f *Flow) fitWindow() {
	f.window.Resize(f.env.EffectiveLimit(int(f.receiveMaximum), f.policyWindow()))
}

// windowGrows reports whether the policy leaves the window's size to the traffic.
func (f *Flow) windowGrows() bool { return f.to == broker && f.limits.Window == 0 }

// qos2IsFull reports whether a window that grows has no room for QoS 2. Mosquitto acknowledges and drops such messages beyond 20.
func (f *Flow) qos2IsFull() bool {
	return f.qos2InFlight >= policy.FirstBrokerWindow && f.windowGrows()
}

// windowAdmits reports whether there is credit for a message that is sent at some QoS.
func (f *Flow) windowAdmits(qos byte) bool {
	if qos == 2 && f.qos2IsFull() && !f.env.Observing() {
		return false
	}
	return f.window.Free()
}

// policyWindowIsFull reports whether the policy's window would hold such a message, were it not in observe mode.
func (f *Flow) policyWindowIsFull(qos byte) bool {
	return f.window.Used() >= f.policyWindow() || (qos == 2 && f.qos2IsFull())
}

// growth is how far a window that is left to the traffic has grown. It starts anew when its flow has gone quiet.
type growth struct {
	acks      int32 // since the last doubling, while the window held messages back
	doublings uint8
}

// growWindow follows an ack of the broker's. The window doubles for each windowful of them that comes while it holds QoS 1 back.
// Once the shared window is the tighter of the two, messages wait there instead, and the growth ends.
func (f *Flow) growWindow(now time.Duration) {
	holdsBack := f.heldBy == limit.Window && f.queue.count() > 0 && f.queue.head().sendQoS == 1
	wouldHoldBack := f.observedBy == limit.Window && now < f.observedAt+time.Second
	if !f.windowGrows() || (!holdsBack && !wouldHoldBack) {
		return
	}
	size := f.policyWindow()
	f.growth.acks++
	if int(f.growth.acks) >= size && size < int(f.receiveMaximum) {
		f.growth = growth{doublings: f.growth.doublings + 1}
		f.fitWindow()
	}
}

// WatchWindow runs the timer for a window that stays full.
func (f *Flow) WatchWindow(now time.Duration) {
	if f.isIdle() {
		return
	}
	// An MQTT 5 broker keeps to a client's window by itself, so sluice may hold nothing for a client whose window is full.
	fullTowardsClient := f.to == client && f.window.Used() > 0 && !f.window.Free()
	switch full := fullTowardsClient || f.heldBy == limit.Window; {
	case !full:
		f.windowFullAt = 0
	case f.windowFullAt == 0 && !f.notices.Has(notice.WindowFull):
		f.windowFullAt = now + fullWindowTime
	}
}

func (f *Flow) onWindowFull() {
	f.windowFullAt = 0
	f.Notify(notice.WindowFull)
}
