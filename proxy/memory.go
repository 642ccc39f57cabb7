package proxy

import (
	"cmp"
	"context"
	"fmt"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/reason"
	"github.com/mqtt-sluice/sluice/proxy/internal/session"
	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

const (
	// keeperPause lets woken and closed connections act before the keeper looks again.
	keeperPause = 20 * time.Millisecond
	// A burst of at least burstSize that has been over for burstCalm is given back to the system,
	// which an idle Go process would take minutes to do.
	burstSize = 4 << 20
	burstCalm = 2 * time.Second
)

// memoryKeeper acts on the memory limit: it wakes connections when there is room again, closes the
// largest holders when others are stuck, and returns memory after a burst.
type memoryKeeper struct {
	commons *session.Commons
	roster  *roster
	freed   chan struct{}
	stuck   chan struct{}
	ebbed   chan struct{}
	peak    atomic.Int64
	waiting atomic.Bool

	mu      sync.Mutex
	starved map[bool]map[*connection]struct{} // by whether the broker has accepted them
}

func newMemoryKeeper(commons *session.Commons, r *roster) *memoryKeeper {
	return &memoryKeeper{
		commons: commons, roster: r,
		freed: make(chan struct{}, 1), stuck: make(chan struct{}, 1), ebbed: make(chan struct{}, 1),
		starved: map[bool]map[*connection]struct{}{false: {}, true: {}},
	}
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// changed follows every change of a connection's memory.
func (k *memoryKeeper) changed(fell bool) {
	if used := k.commons.Memory.Used(); used > k.peak.Load() {
		k.peak.Store(used)
	}
	if fell && k.waiting.Load() {
		signal(k.freed)
	}
	if fell && k.burstOver() {
		signal(k.ebbed)
	}
}

func (k *memoryKeeper) burstOver() bool {
	peak := k.peak.Load()
	return peak >= burstSize && k.commons.Memory.Used() < peak/4
}

func (k *memoryKeeper) starve(c *connection, accepted bool) {
	k.mu.Lock()
	k.starved[accepted][c] = struct{}{}
	k.waiting.Store(true)
	k.mu.Unlock()
	if !k.commons.Spent(accepted) { // it was freed while c was deciding
		signal(k.freed)
	}
}

func (k *memoryKeeper) forget(c *connection) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, set := range k.starved {
		delete(set, c)
	}
}

func (k *memoryKeeper) run(ctx context.Context) {
	var calm <-chan time.Time
	for {
		ebbed := k.ebbed
		if calm != nil {
			ebbed = nil
		}
		select {
		case <-ctx.Done():
			return
		case <-k.freed:
			k.wake()
		case <-k.stuck:
			k.evict()
		case <-ebbed:
			calm = time.After(burstCalm)
		case <-calm:
			if calm = nil; k.burstOver() {
				k.peak.Store(0)
				debug.FreeOSMemory()
			}
		}
		time.Sleep(keeperPause)
	}
}

func (k *memoryKeeper) wake() {
	k.mu.Lock()
	defer k.mu.Unlock()
	for accepted, set := range k.starved {
		if !k.commons.Spent(accepted) {
			for c := range set {
				c.link.Wake()
			}
			clear(set)
		}
	}
	k.waiting.Store(len(k.starved[false])+len(k.starved[true]) > 0)
}

// evict closes the largest holders, as many as it takes to free a sixteenth of the limit,
// and waits until they are gone so that nobody is closed for memory that is already on its way back.
func (k *memoryKeeper) evict() {
	if !k.commons.Spent(true) {
		return
	}
	type holder struct {
		c     *connection
		bytes int64
	}
	var holders []holder
	for _, c := range k.roster.all() {
		holders = append(holders, holder{c, c.memory.Load()})
	}
	slices.SortFunc(holders, func(a, b holder) int { return cmp.Compare(b.bytes, a.bytes) })
	var closing sync.WaitGroup
	excess := k.commons.Memory.Used() - k.commons.Memory.Limit()/16*15
	for ; excess > 0 && len(holders) > 0 && holders[0].bytes > 0; holders = holders[1:] {
		h := holders[0]
		excess -= h.bytes
		closing.Add(1)
		if !h.c.link.Post(func(t *turn.Turn) {
			defer closing.Done()
			h.c.session.Abort(t, reason.MemoryLimit, fmt.Sprintf("memory_limit is spent, and with %d bytes it was the largest holder", h.bytes))
		}) {
			closing.Done()
		}
	}
	closing.Wait()
}
