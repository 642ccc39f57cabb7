// Package backpressure makes publishers wait for a subscriber that has fallen behind.
//
// A protected subscriber has a lag: the messages that match its filters, that sluice has sent to the broker, and that
// it has not finished. A Publisher adds to each lag that its message matches, and waits if one is at its limit.
// A Subscriber takes from its lag as it finishes deliveries.
//
// Sluice does not see what the broker does in between, so a lag is an estimate. It never goes below zero, and it
// is cleared when its subscriber turns out to be idle (check.go).
//
// The package knows nothing of packets, starts no goroutine and reads no clock.
package backpressure

import (
	"sync"
	"sync/atomic"

	"github.com/mqtt-sluice/sluice/internal/topic"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

// Hub is the lags of one upstream. The zero value is ready.
type Hub struct {
	// anyFilters lets publishers pass without the lock where nobody is protected.
	anyFilters atomic.Bool

	// mu guards the hub, its lags, and the tickets of its publishers.
	mu      sync.Mutex
	filters topic.Tree[*lag]
	lags    map[*lag]struct{}
	groups  map[string]*lag // by the shared subscription's whole filter
	matches []*lag          // of the last lookup
	stamp   uint64          // tells one walk over the lags from the next
}

// match returns each lag that a topic matches, once. The result is valid until the next call.
func (h *Hub) match(name []byte) []*lag {
	h.stamp++
	h.matches = h.matches[:0]
	h.filters.Match(name, func(l *lag) {
		if l.stamp != h.stamp {
			l.stamp = h.stamp
			h.matches = append(h.matches, l)
		}
	})
	return h.matches
}

// lagOf returns the lag of a shared subscription's group or, if group is empty, a new one for a single subscriber.
func (h *Hub) lagOf(group string) *lag {
	if l := h.groups[group]; l != nil {
		return l
	}
	if h.lags == nil {
		h.lags = map[*lag]struct{}{}
		h.groups = map[string]*lag{}
	}
	l := &lag{group: group}
	h.lags[l] = struct{}{}
	if group != "" {
		h.groups[group] = l
		h.insert(topic.WithoutGroup(group), l)
	}
	return l
}

// drop removes a lag that has lost its last member, and frees its publishers.
func (h *Hub) drop(l *lag) {
	delete(h.lags, l)
	if l.group != "" {
		delete(h.groups, l.group)
		h.remove(topic.WithoutGroup(l.group), l)
	}
	l.dispatch()
}

func (h *Hub) insert(filter string, l *lag) {
	h.filters.Insert(filter, l)
	h.anyFilters.Store(true)
}

func (h *Hub) remove(filter string, l *lag) {
	h.filters.Remove(filter, l)
	h.anyFilters.Store(!h.filters.Empty())
}

// Status reports every lag.
func (h *Hub) Status() (all []stats.Lag) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for l := range h.lags {
		all = append(all, l.status())
	}
	return all
}
