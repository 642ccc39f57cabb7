package ledger

import (
	"crypto/sha256"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

const (
	maxRecords = 200_000
	maxBytes   = 64 << 20
)

// clientKey holds a hash of the client identifier, so that a long identifier takes no more memory.
type clientKey struct {
	upstream string
	client   [sha256.Size]byte
}

type key struct {
	clientKey
	user [sha256.Size]byte
}

func keyOf(whose Key) key {
	client := clientKey{whose.Upstream, sha256.Sum256([]byte(whose.ClientID))}
	return key{client, sha256.Sum256([]byte(whose.Username))}
}

type entry struct {
	Record
	ticket uint64    // of the connection that wrote it
	serial uint64    // tells this write from a later one with the same ticket
	due    time.Time // it is not to be sent to Redis before this
}

// client is what the table knows of a client identifier, for as long as it has a record for it.
type client struct {
	marks
	records int
}

// table is bounded in records and in bytes, and forgets what was written longest ago.
type table struct {
	*simplelru.LRU[key, entry]
	clients map[clientKey]client
	bytes   int
	writes  uint64
}

func newTable() *table {
	t := &table{clients: map[clientKey]client{}}
	t.LRU, _ = simplelru.NewLRU(maxRecords, t.removed) // it fails only for a size of 0
	return t
}

func (t *table) removed(k key, e entry) {
	t.bytes -= e.size()
	c := t.clients[k.clientKey]
	c.records--
	if c.records == 0 {
		delete(t.clients, k.clientKey)
	} else {
		t.clients[k.clientKey] = c
	}
}

// put writes an entry unless a newer connection has written one.
func (t *table) put(k key, e entry) {
	if old, ok := t.Peek(k); ok && old.ticket > e.ticket {
		return
	}
	// The new entry is counted before the old one goes, so that the client's marks stay.
	c := t.clients[k.clientKey]
	c.records++
	c.note(e.ticket, e.Effect)
	t.clients[k.clientKey] = c

	t.writes++
	e.serial = t.writes
	t.Remove(k) // unlike Add, this tells removed of the old entry
	t.Add(k, e)
	t.bytes += e.size()
	for t.bytes > maxBytes {
		t.RemoveOldest()
	}
}

// mark notes the effect of a connection that gets no record.
func (t *table) mark(k clientKey, ticket uint64, e Effect) {
	if c, ok := t.clients[k]; ok {
		c.note(ticket, e)
		t.clients[k] = c
	}
}
