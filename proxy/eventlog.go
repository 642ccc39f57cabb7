package proxy

import (
	"fmt"
	"runtime/debug"
	"sync/atomic"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/time/rate"

	"github.com/mqtt-sluice/sluice/internal/plaintext"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// event is a kind of log line that clients can cause: each reason for a close, and these.
type event int

const (
	acceptFailure = event(reason.Count) + iota
	propertiesDropped
	subscriberMissed
	subscriberFound
	subscriberBraking
	subscriberTooSlow
	subscriberGivenUp
	subscriberCaughtUp
	tooManyFilters
	cutOff
	windowFull
	writtenOff
	readOnEnded
	memoryAwaited
	slowFlush
	resendStripped
	overtook
	flappingPaused
	panicked
	eventKinds
)

const (
	linesPerSecond = 2
	lineBurst      = 20
)

// eventLog limits each kind of line by itself, so that a flood of one cannot hide another.
type eventLog struct {
	log        hclog.Logger
	suppressed atomic.Int64
	kinds      [eventKinds]struct {
		limiter *rate.Limiter
		skipped atomic.Int64
	}
}

func newEventLog(log hclog.Logger) *eventLog {
	e := &eventLog{log: log}
	for i := range e.kinds {
		e.kinds[i].limiter = rate.NewLimiter(linesPerSecond, lineBurst)
	}
	return e
}

func (e *eventLog) warn(kind event, message string, details ...any) {
	e.write(hclog.Warn, kind, message, details...)
}

func (e *eventLog) write(level hclog.Level, kind event, message string, details ...any) {
	k := &e.kinds[kind]
	allowed := k.limiter.Allow()
	if !allowed {
		k.skipped.Add(1)
		e.suppressed.Add(1)
		return
	}
	skipped := k.skipped.Swap(0)
	if skipped > 0 {
		details = append(details, "suppressed", skipped)
	}
	e.log.Log(level, message, details...)
}

func (e *eventLog) panicked(value any, stack []byte, who ...any) {
	e.warn(panicked, "panic in a connection", append(who, "panic", plaintext.Escape(fmt.Sprint(value)), "stack", string(stack))...)
}

// recoverPanic is deferred by a goroutine that works for one connection, so that its panic ends only that.
func (e *eventLog) recoverPanic(end func()) {
	if value := recover(); value != nil {
		e.panicked(value, debug.Stack())
		end()
	}
}

func (e *eventLog) closed(r reason.Reason, detail string, who ...any) {
	who = append(who, "reason", r.String())
	if detail != "" {
		who = append(who, "detail", detail)
	}
	switch {
	case r == reason.TakenOver: // ordinary, but also how two devices that share an identifier are found
		e.write(hclog.Info, event(r), "connection closed", who...)
	case r.Routine():
		e.log.Debug("connection closed", who...)
	default:
		e.warn(event(r), "connection closed", who...)
	}
}
