// Package ledger remembers when MQTT 5 sessions on a 3.x broker end, and their subscription options.
// It only stores records. Losing one is safe, because a session without a record is kept.
package ledger

import (
	"context"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/bridge"
)

// Record is what is remembered of a session.
type Record struct {
	End           time.Time // zero while it is connected, or never ends
	Interval      uint32    // seconds
	Subscriptions []bridge.Subscription
	Timed         bool // an Update may set End later; this is not stored in Redis
}

// blank reports whether the record says no more than its absence would.
func (r *Record) blank() bool { return r.End.IsZero() && len(r.Subscriptions) == 0 }

func (r *Record) size() int {
	n := 256
	for _, s := range r.Subscriptions {
		n += 32 + len(s.Filter)
	}
	return n
}

// Key says whose session a record is about.
type Key struct {
	Upstream, ClientID, Username string
}

// Ledger is a table of records. Only Load may wait.
type Ledger interface {
	Load(ctx context.Context, whose Key) (Record, bool)
	// Open writes the record of a connection that the broker has just accepted. The ticket, which is never zero,
	// is higher for a later connection.
	Open(whose Key, r Record) (ticket uint64)
	// Update writes it again, unless a newer connection has opened it since.
	Update(whose Key, ticket uint64, r Record)
}
