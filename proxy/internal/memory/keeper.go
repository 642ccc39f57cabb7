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
)

// Keeper does a pool's work in real time: it sweeps it, and returns memory to the system after a burst.
type Keeper struct {
	pool  *Pool
	epoch time.Time

	burstEnded chan struct{}
	peak       atomic.Int64
}

// NewKeeper returns a keeper for a pool whose connections count time from epoch.
func NewKeeper(pool *Pool, epoch time.Time) *Keeper {
	return &Keeper{pool: pool, epoch: epoch, burstEnded: make(chan struct{}, 1)}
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

func (k *Keeper) burstOver() bool {
	peak := k.peak.Load()
	return peak >= burstSize && k.pool.Used() < peak/4
}

// Run does the keeper's work until ctx ends. It sleeps while there is none.
func (k *Keeper) Run(ctx context.Context) {
	var calm, sweep <-chan time.Time
	for {
		burstEnded := k.burstEnded
		if calm != nil {
			burstEnded = nil
		}
		claimed := k.pool.claimed
		if sweep != nil {
			claimed = nil
		}
		select {
		case <-ctx.Done():
			return
		case <-claimed:
			sweep = time.After(sweepPause)
		case <-sweep:
			sweep = nil
			again := k.pool.Sweep(time.Since(k.epoch))
			if again {
				sweep = time.After(sweepPause)
			}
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
