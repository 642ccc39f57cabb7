package ledger

import (
	"context"
	"crypto/sha256"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

const (
	maxRecords = 200_000
	maxBytes   = 64 << 20
)

// key holds a hash of the client identifier, so that a long identifier takes no more memory.
type key struct {
	upstream string
	client   [sha256.Size]byte
}

func keyOf(whose Key) key { return key{whose.Upstream, sha256.Sum256([]byte(whose.ClientID))} }

type entry struct {
	Record
	ticket uint64 // of the connection that wrote it
	serial uint64 // tells this write from a later one with the same ticket
}

// table is bounded in records and in bytes, and forgets what was written longest ago.
type table struct {
	*simplelru.LRU[key, entry]
	bytes  int
	writes uint64
}

func newTable() *table {
	t := new(table)
	t.LRU, _ = simplelru.NewLRU(maxRecords, func(_ key, e entry) { t.bytes -= e.size() }) // it fails only for a size of 0
	return t
}

// put writes an entry unless a newer connection has written one.
func (t *table) put(k key, ticket uint64, r Record) {
	if old, ok := t.Peek(k); ok && old.ticket > ticket {
		return
	}
	t.writes++
	e := entry{r, ticket, t.writes}
	t.Remove(k) // unlike Add, this takes the old entry off bytes
	t.Add(k, e)
	t.bytes += e.size()
	for t.bytes > maxBytes {
		t.RemoveOldest()
	}
}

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
	e, ok := l.table.Peek(keyOf(whose))
	return e.Record, ok
}

// Open implements Ledger. It adds a record only for a session that may get an end, so that other clients
// do not push those records out of the table.
func (l *Local) Open(whose Key, r Record) uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.tickets++
	if k := keyOf(whose); r.Timed || l.table.Contains(k) {
		l.table.put(k, l.tickets, r)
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
		l.table.put(k, ticket, r)
	}
}
