// Package stats holds what sluice counts and reports, in a form that is cheap to write.
// It knows nothing of how the figures are served.
package stats

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// Flow counts one direction.
type Flow struct {
	Messages   [3]atomic.Int64 // PUBLISH packets sent on, by QoS
	Bytes      atomic.Int64    // of all packets, as written
	InFlight   atomic.Int64
	Held       atomic.Int64
	HeldBytes  atomic.Int64
	Paused     atomic.Int64              // connections whose sender is not being read
	Waiting    [limit.Count]atomic.Int64 // connections, by the limit that holds them now
	Delayed    [limit.Count]atomic.Int64 // messages that were held, by the limit in force on arrival
	Stripped   atomic.Int64
	WrittenOff atomic.Int64 // messages that their receiver passed over
	Rejected   atomic.Int64
	Lowered    atomic.Int64
	Dropped    [Drops]atomic.Int64
	HoldTime   Histogram // of messages that were held
	AckTime    Histogram // from sending to the receiver's first answer
}

// Counters counts the connections of one policy on one shard.
type Counters struct {
	// Flows is indexed by the receiving side: 0 is to_client and 1 is to_broker.
	Flows             [2]Flow
	Connections       atomic.Int64 // accepted by the broker and still open
	Accepted          atomic.Int64
	Closes            [reason.Count]atomic.Int64
	Observed          [limit.Count]atomic.Int64 // what observe mode let through
	GiveUps           atomic.Int64              // times that backpressure stopped waiting for a subscriber
	LagCleared        atomic.Int64              // messages that held publishers back for a subscriber with a block, and that the broker then passed over
	Missed            atomic.Int64              // messages that the broker took for a subscriber, and never delivered
	PropertiesDropped atomic.Int64              // packets that lost properties or options
}

// Buckets is the number of a histogram's bounded buckets.
const Buckets = 20

// Bound is the upper bound of bucket i. The bounds double from 125 µs to 65 s.
func Bound(i int) time.Duration { return 125 * time.Microsecond << i }

func bucketOf(d time.Duration) int {
	i := 0
	for i < Buckets && d > Bound(i) {
		i++
	}
	return i
}

// Histogram counts durations. Counts are not cumulative, and the last has no bound.
type Histogram struct {
	Counts [Buckets + 1]atomic.Int64
	Micros atomic.Int64 // the sum
}

// Add records n samples of d.
func (h *Histogram) Add(d time.Duration, n int64) {
	h.Counts[bucketOf(d)].Add(n)
	h.Micros.Add(d.Microseconds() * n)
}

// NoPolicy is the name under which connections count until their CONNECT is read.
const NoPolicy = ""

// Registry holds every policy's counters. Each event loop has a shard, so that cores share no counter.
// The zero value is ready.
type Registry struct {
	mu     sync.Mutex
	shards map[shardKey]*Counters
}

type shardKey struct {
	policy string
	shard  int
}

// For returns the counters of a policy on a shard.
func (r *Registry) For(policy string, shard int) *Counters {
	r.mu.Lock()
	defer r.mu.Unlock()
	key := shardKey{policy, shard}
	if r.shards[key] == nil {
		if r.shards == nil {
			r.shards = map[shardKey]*Counters{}
		}
		r.shards[key] = new(Counters)
	}
	return r.shards[key]
}

// ByPolicy returns each policy's shards, which the reader adds up.
func (r *Registry) ByPolicy() map[string][]*Counters {
	r.mu.Lock()
	defer r.mu.Unlock()
	all := map[string][]*Counters{}
	for key, counters := range r.shards {
		all[key.policy] = append(all[key.policy], counters)
	}
	return all
}
