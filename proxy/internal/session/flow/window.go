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
	case f.receiveMaximumStated:
		return int(f.receiveMaximum)
	}
	return policy.DefaultClientWindow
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
