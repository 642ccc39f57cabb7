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

	"github.com/mqtt-sluice/sluice/internal/topic"
)

// Hub is the accounts of one upstream.
type Hub struct {
	seed   maphash.Seed
	shards []shard
	// filters is read under any one shard's lock, and changed under all of them.
	filters topic.Tree[*subscription]
	// anyFilters lets publishers pass without a lock where nobody subscribes.
	anyFilters atomic.Bool

	// distrustUntil is the time until which publishers wait for no stranger.
	distrustUntil atomic.Int64
	publishers    atomic.Uint32 // the last one's number
	budget        budget

	mu         sync.Mutex
	clustered  bool
	accounts   []*account
	lastNumber uint32              // of an account
	sessions   map[string]*account // by client identifier: those that are away, or would be kept if they left
	groups     map[string]*account // by the shared subscription's whole filter
	absent     list.List           // of *account, the longest away first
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
		sessions: map[string]*account{},
		groups:   map[string]*account{},
	}
}

// Configure sets the memory_limit that the hub's bounds are parts of, and says whether there are other replicas.
// It comes before any subscriber.
func (h *Hub) Configure(memoryLimit int64, clustered bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.budget.memoryLimit.Store(memoryLimit)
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
		slices.SortFunc(s.matches, func(a, b *subscription) int { return cmp.Compare(a.account.number, b.account.number) })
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

// newAccount enters an account. The caller holds the hub's lock.
func (h *Hub) newAccount(name, username string) *account {
	h.lastNumber++
	a := &account{name: name, username: username, number: h.lastNumber, place: int32(len(h.accounts))}
	a.room.Store(unlimited)
	h.accounts = append(h.accounts, a)
	return a
}

// dropAccount removes an account that has no filters left, and frees its publishers. The caller holds the hub's lock.
func (h *Hub) dropAccount(a *account) {
	last := len(h.accounts) - 1
	h.accounts[a.place] = h.accounts[last]
	h.accounts[a.place].place = a.place
	h.accounts = slices.Delete(h.accounts, last, last+1)
	if h.sessions[a.name] == a {
		delete(h.sessions, a.name)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	h.endActivity(a)
}
