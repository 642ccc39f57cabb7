// Package flapping pauses the client identifiers that a broker accepts too often. It is used only for policies that have a flapping block.
package flapping

import (
	"hash/maphash"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/mqtt-sluice/sluice/internal/plaintext"
	"github.com/mqtt-sluice/sluice/policy"
)

// Beyond these bounds the client that has been quiet longest is forgotten, which can only let it in.
const (
	maxCounted = 1 << 16
	maxTimes   = 1 << 20 // of all counted clients together
	maxPaused  = 1 << 14
)

// Client is whose connects are counted together. The username is part of it, so that one user cannot lock out another's identifier.
type Client struct{ Upstream, Username, ID string }

// Pause is the time for which a client is refused.
type Pause struct {
	ClientID string // clipped
	Until    time.Time
	Observed bool // its policy is in observe mode, so it is let in all the same
}

// Guard counts for one server. It keeps clients by their hash, as an identifier may be 64 KiB long.
type Guard struct {
	seed  maphash.Seed
	epoch time.Time

	mu       sync.Mutex
	accepted *simplelru.LRU[uint64, []time.Duration] // since the epoch, oldest first
	times    int
	paused   *simplelru.LRU[uint64, Pause]
	observed int64
}

// NewGuard returns a guard that knows nobody.
func NewGuard() *Guard {
	g := &Guard{seed: maphash.MakeSeed(), epoch: time.Now()}
	// These fail only for a size that is not positive.
	g.accepted, _ = simplelru.NewLRU(maxCounted, func(_ uint64, times []time.Duration) { g.times -= len(times) })
	g.paused, _ = simplelru.NewLRU[uint64, Pause](maxPaused, nil)
	return g
}

// Accepted counts a CONNECT that the broker has accepted, and reports whether a pause begins with it. The count starts again after a pause.
func (g *Guard) Accepted(now time.Time, c Client, rule policy.Flapping, mode policy.Mode) (paused bool) {
	key := maphash.Comparable(g.seed, c)
	at := now.Sub(g.epoch)
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.isPaused(now, key) {
		return false
	}
	times, _ := g.accepted.Peek(key)
	g.accepted.Remove(key)
	for len(times) > 0 && at-times[0] >= rule.Per {
		times = times[1:]
	}
	times = append(times, at)
	if len(times) >= rule.Connects {
		g.paused.Add(key, Pause{ClientID: plaintext.Clip(c.ID), Until: now.Add(rule.Pause), Observed: mode == policy.Observe})
		return true
	}
	g.accepted.Add(key, times)
	g.times += len(times)
	for g.times > maxTimes {
		g.accepted.RemoveOldest()
	}
	return false
}

// Refuses reports whether a CONNECT is to be refused. In observe mode it is counted instead.
func (g *Guard) Refuses(now time.Time, c Client, mode policy.Mode) bool {
	key := maphash.Comparable(g.seed, c)
	g.mu.Lock()
	defer g.mu.Unlock()
	paused := g.isPaused(now, key)
	if paused && mode == policy.Observe {
		g.observed++
		return false
	}
	return paused
}

func (g *Guard) isPaused(now time.Time, key uint64) bool {
	pause, found := g.paused.Peek(key)
	return found && now.Before(pause.Until)
}

// Pauses lists those that have not ended.
func (g *Guard) Pauses(now time.Time) (running []Pause) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, key := range g.paused.Keys() {
		pause, _ := g.paused.Peek(key)
		if now.Before(pause.Until) {
			running = append(running, pause)
		} else {
			g.paused.Remove(key)
		}
	}
	return running
}

// Observed is how many CONNECTs observe mode has let in during a pause.
func (g *Guard) Observed() int64 {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.observed
}
