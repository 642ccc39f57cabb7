package shield

import (
	"context"
	"sync"

	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

// connLimit is a cap on connections.
type connLimit struct {
	fleet *fleet

	mu       sync.Mutex
	portion  portion
	taken    int
	expected int  // clients on their way to a place
	promised bool // more places are due to this replica, once others have given them up
}

func newConnLimit(f *fleet, owner string) *connLimit {
	return &connLimit{fleet: f, portion: portion{owner: owner, setting: "max_connections"}}
}

func (l *connLimit) configure(limit int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	isNew := l.portion.configure(l.fleet, float64(limit), true)
	if isNew && l.fleet.leasing.Load() {
		l.portion.share = 0 // a connection stays for long, so none gets in on a starter share if a lease can be had
	}
}

// expect announces a client, and gives a fleet the chance to lease this replica a place for it.
func (l *connLimit) expect(ctx context.Context) {
	l.mu.Lock()
	l.expected++
	short := l.short()
	l.mu.Unlock()
	if short {
		l.fleet.await(ctx, l, func() bool {
			l.mu.Lock()
			defer l.mu.Unlock()
			return l.short() && l.promised
		})
	}
}

// short reports whether this replica's share is too small for the clients that are in and on their way.
func (l *connLimit) short() bool {
	return l.portion.limit > 0 && float64(l.taken+l.expected) > l.places()
}

// places is how many connections this replica may have.
func (l *connLimit) places() float64 { return max(l.portion.share, l.fleet.evenShare(l.portion.limit)) }

// cancelExpected follows expect, whether or not the client then took a place.
func (l *connLimit) cancelExpected() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.expected--
}

// take reports whether a place was free. With anyway, one is taken even if not.
func (l *connLimit) take(anyway bool) (free bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	free = l.portion.limit == 0 || float64(l.taken) < l.places()
	if free || anyway {
		l.taken++
	}
	return free
}

func (l *connLimit) leave() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.taken--
}

func (l *connLimit) requests(bool) []ShareRequest {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.portion.limit == 0 {
		return nil
	}
	c := l.portion.request(l.fleet, l, &l.mu, float64(l.taken+l.expected), func(again bool) { l.promised = again })
	c.Whole = true
	c.InUse = float64(l.taken)
	return []ShareRequest{c}
}

func (l *connLimit) status() stats.SharedLimit {
	l.mu.Lock()
	defer l.mu.Unlock()
	status := l.portion.status(float64(l.taken), 0)
	status.Current = l.places()
	return status
}

// join adds a client that a reload has moved here, accepted or still expected.
func (l *connLimit) join(accepted bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if accepted {
		l.taken++
	} else {
		l.expected++
	}
}
