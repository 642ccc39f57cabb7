package admission

import (
	"context"
	"slices"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

// A session may be touched only during its own events. These methods let another connection's goroutine reach it.

// ask runs f as an event of e's, and reports whether it has run before ctx ended.
func (e *Entry) ask(ctx context.Context, f func(*turn.Turn)) bool {
	done := make(chan struct{})
	posted := e.link.Post(func(t *turn.Turn) {
		defer close(done)
		f(t)
	})
	if !posted {
		return false
	}
	select {
	case <-done:
		return true
	case <-ctx.Done():
		return false
	}
}

// waiter is another connection's wait for something to become true of this one.
type waiter struct {
	until func(*Entry) bool
	ctx   context.Context // ends with the wait
	end   context.CancelFunc
}

// await waits until the condition holds, the connection ends or ctx does. The condition is tried at the end of each of e's events.
func (e *Entry) await(ctx context.Context, until func(*Entry) bool) {
	if ctx.Err() != nil {
		return
	}
	ctx, end := context.WithCancel(ctx)
	defer end()
	posted := e.link.Post(func(*turn.Turn) { e.waiters = append(e.waiters, waiter{until, ctx, end}) })
	if posted {
		<-ctx.Done()
	}
}

// notifyWaiters ends the waits that are over, and forgets those that have given up.
func (e *Entry) notifyWaiters() {
	for _, w := range e.waiters {
		if e.stage == closed || w.until(e) {
			w.end()
		}
	}
	e.waiters = slices.DeleteFunc(e.waiters, func(w waiter) bool { return w.ctx.Err() != nil })
}
