package memory

import (
	"context"
	"runtime/debug"
	"sync/atomic"
	"time"
)

const (
	sweepPause = time.Second
	// A burst of at least burstSize that has been over for burstCalm is given back to the system,
	// which an idle Go process would take minutes to do.
	burstSize = 4 << 20
	burstCalm = 2 * time.Second
	// So is the garbage of stormSize connects, once fewer than stormEnd come in stormCalm.
	stormSize = 1000
	stormEnd  = 10
	stormCalm = 500 * time.Millisecond
)

// Keeper does a pool's work in real time: it sweeps it, and returns memory to the system after a burst.
type Keeper struct {
	pool  *Pool
	epoch time.Time

	burstEnded chan struct{}
	peak       atomic.Int64
	stormBegan chan struct{}
	connects   atomic.Int64 // since memory was last given back for them
}

// NewKeeper returns a keeper for a pool whose connections count time from epoch.
func NewKeeper(pool *Pool, epoch time.Time) *Keeper {
	return &Keeper{pool: pool, epoch: epoch, burstEnded: make(chan struct{}, 1), stormBegan: make(chan struct{}, 1)}
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Changed follows every change of a connection's memory.
func (k *Keeper) Changed(fell bool) {
	if used := k.pool.Used(); used > k.peak.Load() {
		k.peak.Store(used)
	}
	if fell && k.burstOver() {
		signal(k.burstEnded)
	}
}

// Connected follows every connect.
func (k *Keeper) Connected() {
	connects := k.connects.Add(1)
	if connects == stormSize {
		signal(k.stormBegan)
	}
}

func (k *Keeper) burstOver() bool {
	peak := k.peak.Load()
	return peak >= burstSize && k.pool.Used() < peak/4
}

// Run does the keeper's work until ctx ends. It sleeps while there is none.
func (k *Keeper) Run(ctx context.Context) {
	var calm, sweep, storm <-chan time.Time
	var connectsBefore int64
	for {
		burstEnded := k.burstEnded
		if calm != nil {
			burstEnded = nil
		}
		requested := k.pool.requested
		if sweep != nil {
			requested = nil
		}
		select {
		case <-ctx.Done():
			return
		case <-requested:
			sweep = time.After(sweepPause)
		case <-sweep:
			sweep = nil
			again := k.pool.Sweep(time.Since(k.epoch))
			if again {
				sweep = time.After(sweepPause)
			}
		case <-k.stormBegan:
			storm = time.After(0)
		case <-storm:
			connects := k.connects.Load()
			storm = time.After(stormCalm)
			if connects-connectsBefore < stormEnd {
				storm = nil
				connects = 0
				k.connects.Store(0)
				debug.FreeOSMemory()
			}
			connectsBefore = connects
		case <-burstEnded:
			calm = time.After(burstCalm)
		case <-calm:
			calm = nil
			if k.burstOver() {
				k.peak.Store(0)
				debug.FreeOSMemory()
			}
		}
	}
}
