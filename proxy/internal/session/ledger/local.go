package ledger

import (
	"context"
	"sync"
)

// Local is a Ledger in this process's memory.
type Local struct {
	mu      sync.Mutex
	table   *table
	tickets uint64
}

// NewLocal returns an empty ledger.
func NewLocal() *Local { return &Local{table: newTable()} }

// Load implements Ledger.
func (l *Local) Load(_ context.Context, whose Key) (Record, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	k := keyOf(whose)
	e, ok := l.table.Peek(k)
	if !ok {
		return Record{}, false
	}
	c := l.table.clients[k.clientKey]
	return c.judge(e.ticket, e.Record), true
}

// Open implements Ledger. It adds a record only for a session that may get an end, so that other clients
// do not push those records out of the table.
func (l *Local) Open(whose Key, r Record) uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.tickets++
	if k := keyOf(whose); r.Timed || l.table.Contains(k) {
		l.table.put(k, entry{Record: r, ticket: l.tickets})
	} else {
		l.table.mark(k.clientKey, l.tickets, r.Effect)
	}
	return l.tickets
}

// Update implements Ledger. If the table has no record, it has no ticket to show that this connection
// is the newest. An end could then wipe a newer session, so only a record without one is added.
func (l *Local) Update(whose Key, ticket uint64, r Record) {
	l.mu.Lock()
	defer l.mu.Unlock()
	k := keyOf(whose)
	onlySubscriptions := r.End.IsZero() && len(r.Subscriptions) > 0
	if l.table.Contains(k) || onlySubscriptions {
		l.table.put(k, entry{Record: r, ticket: ticket})
	}
}
