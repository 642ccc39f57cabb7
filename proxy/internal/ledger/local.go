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

// key is of one size whatever the client calls itself.
type key struct {
	upstream string
	client   [sha256.Size]byte
}

func keyOf(upstream, clientID string) key { return key{upstream, sha256.Sum256([]byte(clientID))} }

type entry struct {
	Record
	ticket uint64
	serial uint64 // of the write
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

// put writes an entry unless that of a newer connection stands.
func (t *table) put(k key, ticket uint64, r Record) {
	if old, ok := t.Peek(k); ok && old.ticket > ticket {
		return
	}
	t.writes++
	e := entry{r, ticket, t.writes}
	t.Remove(k)
	t.Add(k, e)
	for t.bytes += e.size(); t.bytes > maxBytes; {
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
func (l *Local) Load(_ context.Context, upstream, clientID string) (Record, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	e, ok := l.table.Peek(keyOf(upstream, clientID))
	return e.Record, ok
}

// Open implements Ledger. Clients with nothing to remember do not crowd out the others.
func (l *Local) Open(upstream, clientID string, r Record) uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.tickets++
	if k := keyOf(upstream, clientID); r.Timed || l.table.Contains(k) {
		l.table.put(k, l.tickets, r)
	}
	return l.tickets
}

// Update implements Ledger. Without a record there is no telling whether the connection is the newest, so it sets no end.
func (l *Local) Update(upstream, clientID string, ticket uint64, r Record) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if k := keyOf(upstream, clientID); l.table.Contains(k) || r.End.IsZero() && !r.blank() {
		l.table.put(k, ticket, r)
	}
}
