// Package ledger remembers when MQTT 5 sessions on a 3.x broker end, and their subscription options.
// It only stores records. Losing one is safe, because a session without a record is kept.
//
// Each username has a record of its own for a client identifier, because a broker with tenants has a session for each.
// Other brokers have one session for all, and sluice is not told which kind it faces. So the ledger also notes
// which connections may have put their own session in place of another username's. A record from before
// such a connection is in doubt, and is loaded without its end.
package ledger

import (
	"context"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/session/bridge"
)

// Record is what is remembered of a session.
type Record struct {
	End           time.Time // zero while it is connected, if it never ends, and if it is in doubt
	Interval      uint32    // seconds
	Subscriptions bridge.Journal

	// These are for a write, and are not loaded from Redis.
	Timed     bool // an Update may set End later
	Connected bool // the client is still there, so another Update will follow
	Effect    Effect

	// InDoubt is set by Load if the broker's session may since have become another username's.
	InDoubt bool
}

// Effect is what a connection would have done to another username's session, on a broker without tenants.
type Effect struct {
	Displaces bool // it may have ended that session, or taken it over
	Persists  bool // its own session outlasts it
}

// marks holds, for one client identifier, the ticket of the latest connection with each effect.
type marks struct{ displaced, persisted uint64 }

func (m *marks) note(ticket uint64, e Effect) {
	if e.Displaces {
		m.displaced = max(m.displaced, ticket)
	}
	if e.Persists {
		m.persisted = max(m.persisted, ticket)
	}
}

// judge returns the record that a connection wrote, without its end if that could now wipe somebody else's session.
// This takes both effects, though not from one connection: one may end the session, and the next start another.
func (m *marks) judge(ticket uint64, r Record) Record {
	if m.displaced > ticket && m.persisted > ticket {
		r.End = time.Time{}
		r.InDoubt = true
	}
	return r
}

func (r *Record) size() int { return 320 + r.Subscriptions.Size() }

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
