package admission

import (
	"context"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

// firstWaits is when newer CONNECTs began to wait for a connection. A client that gives up after less than flushWait
// and tries again goes on with the same wait, or it would never reach the end of one.
// Other credentials have a time of their own, so that a guess cannot use up the wait of the client itself.
type firstWaits struct {
	sameClient, others time.Time
}

// deadlineFor returns when e is to stop waiting for an earlier connection.
func (e *Entry) deadlineFor(ctx context.Context, old *Entry) time.Time {
	now := time.Now()
	began := now // written in the old connection's event, so it may be read only once that has run
	ran := old.ask(ctx, func(*turn.Turn) { began = old.noteWait(e.sameCredentials(old), now) })
	if !ran {
		return now.Add(flushWait)
	}
	return began.Add(flushWait)
}

// noteWait returns when a wait for this connection first began.
func (e *Entry) noteWait(sameClient bool, now time.Time) time.Time {
	if e.answered() && e.flushedFor(sameClient) {
		return now
	}
	if e.firstWaits == nil {
		e.firstWaits = new(firstWaits)
	}
	began := &e.firstWaits.others
	if sameClient {
		began = &e.firstWaits.sameClient
	}
	if began.IsZero() {
		*began = now
	}
	return *began
}

// flushedFor reports whether a newer CONNECT need not wait for this connection's messages. A client that is back
// may have left no sign of its going, so it waits for its own connection even if that looks connected.
func (e *Entry) flushedFor(sameClient bool) bool {
	if sameClient {
		return !e.session.Standing().HasUndelivered
	}
	return !e.session.Standing().Flushing
}
