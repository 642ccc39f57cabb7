package backpressure

import (
	"slices"
	"time"
)

const (
	// cycleStall is how long a subscriber may finish nothing before a publisher that it is itself waiting for is let through.
	cycleStall = 100 * time.Millisecond
	// longestCycle bounds the search for one. A longer one ends when one of its subscribers is given up.
	longestCycle = 32
)

// breaksCycle reports whether a message must pass a full account because its subscriber is this same connection, or is waiting for it.
// Such a client may finish no delivery until its own message is acknowledged. It then has next to nothing waiting, or
// its lag stands still. One that floods its own filters and goes on acknowledging waits like any other.
func (p *Publisher) breaksCycle(now time.Duration, full *account, isLive bool) bool {
	if p.subscriber == nil || !p.subscriber.isActive() {
		return false
	}
	if !isLive && !full.standsStill(now) {
		return false
	}
	found := append(make([]*account, 0, longestCycle), full)
	for i := 0; i < len(found); i++ {
		if p.subscriber.partIn(found[i]) != nil {
			return true
		}
		found = found[i].appendAwaited(found)
	}
	return false
}

func (a *account) standsStill(now time.Duration) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.activity != nil && now >= a.activity.patience.progressAt+cycleStall
}

// appendAwaited adds the accounts at which this one's connections wait, as far as they are new and there is room.
func (a *account) appendAwaited(found []*account) []*account {
	add := func(s *Subscriber) {
		at := s.waitsAt.Load()
		if at != nil && len(found) < cap(found) && !slices.Contains(found, at) {
			found = append(found, at)
		}
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.holder != nil {
		add(a.holder)
	}
	if a.group != nil {
		for _, m := range a.group.members {
			add(m.subscriber)
		}
	}
	return found
}
