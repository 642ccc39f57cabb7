// Package memory acts on the memory limit: it wakes connections when there is room again, closes the
// largest holders when others are stuck, and returns memory to the system after a burst.
// The sessions do the counting, and it knows a connection only as a Holder.
package memory

import (
	"cmp"
	"context"
	"fmt"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/session"
)

const (
	// keeperPause lets woken and closed connections act before the keeper looks again.
	keeperPause = 20 * time.Millisecond
	// A burst of at least burstSize that has been over for burstCalm is given back to the system,
	// which an idle Go process would take minutes to do.
	burstSize = 4 << 20
	burstCalm = 2 * time.Second
)

// Holder is a connection that holds memory. Its methods may be called from any goroutine.
type Holder interface {
	// HeldBytes is how much it held after its last event.
	HeldBytes() int64
	// Wake has it look again whether it may read.
	Wake()
	// Evict closes it, and calls done once it is closed. It does not block.
	Evict(detail string, done func())
}

// Keeper watches one server's memory.
type Keeper struct {
	state   *session.ServerState
	holders func() []Holder

	freed      chan struct{} // some memory came back while a connection was starved
	stuck      chan struct{} // a connection needs an eviction
	burstEnded chan struct{}
	peak       atomic.Int64
	anyStarved atomic.Bool

	mu      sync.Mutex
	starved map[bool]map[Holder]struct{} // by whether the broker has accepted them
}

// NewKeeper returns a keeper for the connections that holders lists.
func NewKeeper(state *session.ServerState, holders func() []Holder) *Keeper {
	return &Keeper{
		state:      state,
		holders:    holders,
		freed:      make(chan struct{}, 1),
		stuck:      make(chan struct{}, 1),
		burstEnded: make(chan struct{}, 1),
		starved:    map[bool]map[Holder]struct{}{false: {}, true: {}},
	}
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Changed follows every change of a connection's memory.
func (k *Keeper) Changed(fell bool) {
	if used := k.state.Memory.Used(); used > k.peak.Load() {
		k.peak.Store(used)
	}
	if fell && k.anyStarved.Load() {
		signal(k.freed)
	}
	if fell && k.burstOver() {
		signal(k.burstEnded)
	}
}

func (k *Keeper) burstOver() bool {
	peak := k.peak.Load()
	return peak >= burstSize && k.state.Memory.Used() < peak/4
}

// Starved has a connection woken once there is memory for it.
func (k *Keeper) Starved(h Holder, accepted bool) {
	k.mu.Lock()
	k.starved[accepted][h] = struct{}{}
	k.anyStarved.Store(true)
	k.mu.Unlock()
	if !k.state.Spent(accepted) { // it was freed while the connection was deciding
		signal(k.freed)
	}
}

// Stuck says that a connection can do nothing until the largest holders are closed.
func (k *Keeper) Stuck() { signal(k.stuck) }

// Forget is the last call for a connection.
func (k *Keeper) Forget(h Holder) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, set := range k.starved {
		delete(set, h)
	}
}

// Run does the keeper's work until ctx ends.
func (k *Keeper) Run(ctx context.Context) {
	var calm <-chan time.Time
	for {
		burstEnded := k.burstEnded
		if calm != nil {
			burstEnded = nil
		}
		select {
		case <-ctx.Done():
			return
		case <-k.freed:
			k.wakeStarved()
		case <-k.stuck:
			k.evict()
		case <-burstEnded:
			calm = time.After(burstCalm)
		case <-calm:
			calm = nil
			if k.burstOver() {
				k.peak.Store(0)
				debug.FreeOSMemory()
			}
		}
		time.Sleep(keeperPause)
	}
}

func (k *Keeper) wakeStarved() {
	k.mu.Lock()
	defer k.mu.Unlock()
	for accepted, set := range k.starved {
		if !k.state.Spent(accepted) {
			for h := range set {
				h.Wake()
			}
			clear(set)
		}
	}
	k.anyStarved.Store(len(k.starved[false])+len(k.starved[true]) > 0)
}

// evict closes the largest holders, as many as it takes to free a sixteenth of the limit,
// and waits until they are gone so that nobody is closed for memory that is already on its way back.
func (k *Keeper) evict() {
	if !k.state.Spent(true) {
		return
	}
	type candidate struct {
		holder Holder
		bytes  int64
	}
	var candidates []candidate
	for _, h := range k.holders() {
		candidates = append(candidates, candidate{h, h.HeldBytes()})
	}
	slices.SortFunc(candidates, func(a, b candidate) int { return cmp.Compare(b.bytes, a.bytes) })
	var closing sync.WaitGroup
	excess := k.state.Memory.Used() - k.state.Memory.Limit()/16*15
	for _, c := range candidates {
		if excess <= 0 || c.bytes == 0 {
			break
		}
		excess -= c.bytes
		closing.Add(1)
		c.holder.Evict(fmt.Sprintf("memory_limit is spent, and with %d bytes it was the largest holder", c.bytes), closing.Done)
	}
	closing.Wait()
}
