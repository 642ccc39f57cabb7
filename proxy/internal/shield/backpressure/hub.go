package backpressure

import (
	"bytes"
	"cmp"
	"container/list"
	"hash/maphash"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/internal/topic"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/account"
)

// Hub is the accounts of one upstream.
type Hub struct {
	seed   maphash.Seed
	shards []shard
	// filters is read under any one shard's lock, and changed under all of them.
	filters topic.Tree[*subscription]
	// anyFilters lets publishers pass without a lock where nobody subscribes.
	anyFilters atomic.Bool

	commons    account.Commons
	publishers atomic.Uint32 // the last one's number

	mu         sync.Mutex
	clustered  bool
	budget     budget
	records    []*record
	lastNumber uint32             // of a record
	sessions   map[string]*record // by client identifier: those that are away, or would be kept if they left
	groups     map[string]*group  // by the shared subscription's whole filter
	absences   map[*record]absence
	absent     list.List // of *record, the longest away first
}

// Settings are what the configuration says of a subscriber.
type Settings = account.Settings

// record is an account, and what the hub knows of whose it is. The hub's lock guards that.
type record struct {
	account.Account
	username      string
	subscriptions []*subscription // sorted by filter
	number        uint32
	place         int32 // in the hub's records
	filterMemory  int32
}

// shard is one core's way to the filters. It remembers its last topic, as a read often has many messages on one.
type shard struct {
	mu      sync.Mutex
	isValid bool
	topic   []byte
	matches []*subscription // in the order of their accounts
	targets []target
	_       [64]byte // keeps the shards' locks in different cache lines
}

// NewHub returns a hub without subscribers.
func NewHub() *Hub {
	return &Hub{
		seed:     maphash.MakeSeed(),
		shards:   make([]shard, runtime.GOMAXPROCS(0)),
		sessions: map[string]*record{},
		groups:   map[string]*group{},
		absences: map[*record]absence{},
	}
}

// Configure gives the upstream's settings and the memory_limit that the hub's bounds are parts of, and says whether there are other replicas.
// It comes before any subscriber.
func (h *Hub) Configure(upstream *config.Upstream, memoryLimit int64, clustered bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.budget.memoryLimit = memoryLimit
	h.commons.Configure(upstream, memoryLimit/activityPart)
	h.clustered = clustered
	h.trimAbsent()
}

// match returns the subscriptions that a topic matches. The caller holds the shard's lock.
func (h *Hub) match(s *shard, name []byte) []*subscription {
	if s.isValid && bytes.Equal(name, s.topic) {
		return s.matches
	}
	s.isValid = true
	s.topic = append(s.topic[:0], name...)
	s.matches = s.matches[:0]
	h.filters.Match(name, func(sub *subscription) { s.matches = append(s.matches, sub) })
	if len(s.matches) > 1 {
		slices.SortFunc(s.matches, func(a, b *subscription) int { return cmp.Compare(a.record.number, b.record.number) })
	}
	return s.matches
}

// changeFilters runs a change of the tree, or of a subscription in it, while no publisher is looking. The caller holds the hub's lock.
func (h *Hub) changeFilters(change func()) {
	for i := range h.shards {
		h.shards[i].mu.Lock()
	}
	defer func() {
		for i := range h.shards {
			h.shards[i].isValid = false
			h.shards[i].mu.Unlock()
		}
	}()
	change()
	h.anyFilters.Store(!h.filters.Empty())
}

// newRecord opens an account. The caller holds the hub's lock.
func (h *Hub) newRecord(name string, isGroup bool, settings Settings) *record {
	h.lastNumber++
	r := &record{number: h.lastNumber, place: int32(len(h.records))}
	r.Init(&h.commons, name, isGroup, settings)
	h.records = append(h.records, r)
	return r
}

// dropRecord closes an account that has no filters left, and frees its publishers. The caller holds the hub's lock.
func (h *Hub) dropRecord(r *record) {
	last := len(h.records) - 1
	h.records[r.place] = h.records[last]
	h.records[r.place].place = r.place
	h.records = slices.Delete(h.records, last, last+1)
	if h.sessions[r.Name()] == r {
		delete(h.sessions, r.Name())
	}
	r.Clear()
}
