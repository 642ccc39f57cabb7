package admission

import (
	"context"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/shield"
	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

const (
	// flushWait is how long a CONNECT waits for an earlier connection's flush.
	flushWait = 5 * time.Second
	// cancelWait is how long it waits for the broker to take note of a cancelled will.
	cancelWait = 2 * time.Second
)

// waitForFlush waits until the broker's takeover can cut no flush short, and reports whether that came in time.
//
// A takeover adds no connection, so the newest predecessor's places under the connection caps are inherited.
// The upstream's cap applies before the broker has judged the client, so that place goes only to what is surely the same client.
func (e *Entry) waitForFlush(ctx context.Context, predecessors []*Entry) (inherited shield.Places, flushed bool) {
	if len(predecessors) == 0 {
		return shield.Places{}, true
	}
	ctx, cancel := context.WithTimeout(ctx, flushWait)
	defer cancel()
	var places shield.Places // written in the predecessor's event, so it may be read only after a wait that succeeded
	for i, old := range predecessors {
		notify := func(*turn.Turn) bool {
			if i == 0 {
				sameClient := e.sameCredentials(old) && (e.client.Proven || !old.session.Live())
				places = old.admission.Places(sameClient)
			}
			return true
		}
		done := old.await(ctx, notify, func(s Session) bool { return !s.Flushing() })
		if !done {
			return shield.Places{}, false
		}
	}
	return places, true
}

// cancelWills ends the delayed wills of this client's earlier connections. It must come before the CONNECT, which would make
// the broker fire them. The broker has not judged this client yet, so it counts as the same if it has the credentials that were accepted then.
func (e *Entry) cancelWills(ctx context.Context, predecessors []*Entry) {
	for _, old := range predecessors {
		if !e.sameCredentials(old) || ctx.Err() != nil {
			continue
		}
		ctx, cancel := context.WithTimeout(ctx, cancelWait)
		cancelWill := func(t *turn.Turn) bool { return old.session.CancelWill(t, e.client.Proven) }
		old.await(ctx, cancelWill, Session.Closed)
		cancel()
	}
}

func (e *Entry) sameCredentials(other *Entry) bool {
	return e.client.Credentials == other.client.Credentials
}

// waiter is a newer connection's wait for something to become true of this one.
type waiter struct {
	until func(Session) bool
	done  chan struct{}
}

// await runs begin as an event of e's and, if that returns true, waits until the condition holds or the connection ends.
// It is called from another connection's goroutine, and reports false if ctx ended first.
func (e *Entry) await(ctx context.Context, begin func(*turn.Turn) bool, until func(Session) bool) bool {
	done := make(chan struct{})
	posted := e.link.Post(func(t *turn.Turn) {
		mustWait := begin(t)
		if mustWait {
			e.waiters = append(e.waiters, waiter{until, done})
		} else {
			close(done)
		}
	})
	if !posted {
		return true
	}
	select {
	case <-done:
		return true
	case <-ctx.Done():
		return false
	}
}

func (e *Entry) notifyWaiters() {
	var still []waiter
	for _, w := range e.waiters {
		if w.until(e.session) {
			close(w.done)
		} else {
			still = append(still, w)
		}
	}
	e.waiters = still
}
