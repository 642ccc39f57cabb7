package bridge

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/topic"
)

const (
	maxFilters     = 4096
	maxFiltersSize = 4 << 20 // bytes, as cost counts them
)

// The values of Retain Handling.
const (
	sendRetained      = 0
	sendRetainedIfNew = 1
	sendNoRetained    = 2
)

// Subscription is a filter with the options that a 3.x broker cannot keep. Its JSON form is stored in Redis.
type Subscription struct {
	Filter            string `json:"filter"`
	ID                uint32 `json:"id,omitempty"`
	NoLocal           bool   `json:"no_local,omitempty"`
	RetainAsPublished bool   `json:"retain_as_published,omitempty"`
	RetainHandling    byte   `json:"retain_handling,omitempty"`
}

// plain reports whether the subscription has no options, so that the broker can serve it unaided.
func (s *Subscription) plain() bool { return *s == Subscription{Filter: s.Filter} }

// cost is about what a filter takes, with its nodes in the tree.
func cost(filter string) int { return len(filter) + 160*(strings.Count(filter, "/")+2) }

// entry is a filter with the options that were last asked for.
type entry struct {
	Subscription
	subscribedAt    time.Duration // the time of its last SUBSCRIBE
	granted         *request      // the last request that the broker granted
	pending         []request     // the requests that it has yet to answer
	pendingRetained int           // how many of those want retained messages
	unsubscribing   bool          // its UNSUBSCRIBE is unanswered
}

// request is what one SUBSCRIBE asked for a filter.
type request struct {
	Subscription
	wantsRetained bool
}

// wantsRetained reports whether a retained message that arrives may be one that the client asked for. A granted
// request counts until the next is granted, because its retained messages can arrive up to that SUBACK.
func (e *entry) wantsRetained() bool {
	return e.pendingRetained > 0 || (e.granted != nil && e.granted.wantsRetained)
}

// Filters is one connection's subscriptions. The zero value is empty.
type Filters struct {
	entries map[string]*entry
	tree    *topic.Tree[*entry] // nil until a subscription has options
	size    int
	partial bool // some plain filters did not fit, so any message may match one that is not here
}

// Active reports whether any subscription has had options, so that messages need matching.
func (f *Filters) Active() bool { return f.tree != nil }

// Size is about how many bytes the table takes.
func (f *Filters) Size() int { return f.size }

// Subscribe enters a subscription that the broker has yet to answer. It fails only for one with options that does not fit.
func (f *Filters) Subscribe(now time.Duration, s Subscription) bool {
	old := f.entries[s.Filter]
	isNew := old == nil || old.unsubscribing
	wantsRetained := s.RetainHandling == sendRetained || (s.RetainHandling == sendRetainedIfNew && isNew)
	e := f.put(s)
	if e == nil {
		return s.plain()
	}
	e.subscribedAt = now
	e.unsubscribing = false
	e.pending = append(e.pending, request{s, wantsRetained})
	if wantsRetained {
		e.pendingRetained++
	}
	return true
}

// Answered records the broker's SUBACK for the oldest pending request of a filter.
func (f *Filters) Answered(filter string, granted bool) {
	e := f.entries[filter]
	if e == nil || len(e.pending) == 0 {
		return
	}
	r := e.pending[0]
	e.pending = e.pending[1:]
	if r.wantsRetained {
		e.pendingRetained--
	}
	switch {
	case granted:
		e.granted = &r
	case len(e.pending) > 0:
		// A later request decides the options.
	case e.granted != nil:
		// The broker keeps the earlier subscription, so its options apply again.
		e.Subscription = e.granted.Subscription
	default:
		f.remove(e)
	}
}

// put sets a filter's options, and returns its entry, or nil if there is no room.
func (f *Filters) put(s Subscription) *entry {
	e := f.entries[s.Filter]
	if e == nil {
		if len(f.entries) == maxFilters || f.size+cost(s.Filter) > maxFiltersSize {
			f.partial = f.partial || s.plain()
			return nil
		}
		e = f.add(s)
	}
	e.Subscription = s
	if f.tree == nil && !s.plain() {
		f.tree = new(topic.Tree[*entry])
		for _, e := range f.entries {
			f.tree.Insert(topic.WithoutGroup(e.Filter), e)
		}
	}
	return e
}

func (f *Filters) add(s Subscription) *entry {
	if f.entries == nil {
		f.entries = map[string]*entry{}
	}
	e := &entry{Subscription: s}
	f.entries[s.Filter] = e
	f.size += cost(s.Filter)
	if f.tree != nil {
		f.tree.Insert(topic.WithoutGroup(e.Filter), e)
	}
	return e
}

// Leaving notes an UNSUBSCRIBE. The filter's options hold for the messages that come before its UNSUBACK.
func (f *Filters) Leaving(filter string) {
	if e := f.entries[filter]; e != nil {
		e.unsubscribing = true
	}
}

// Left records that UNSUBACK. A filter that the client has subscribed to again since then stays.
func (f *Filters) Left(filter string) {
	e := f.entries[filter]
	if e == nil {
		return
	}
	if e.unsubscribing {
		f.remove(e)
	} else {
		e.granted = nil
	}
}

func (f *Filters) remove(e *entry) {
	delete(f.entries, e.Filter)
	f.size -= cost(e.Filter)
	if f.tree != nil {
		f.tree.Remove(topic.WithoutGroup(e.Filter), e)
	}
}

// All returns the subscriptions, ordered by filter.
func (f *Filters) All() []Subscription {
	all := make([]Subscription, 0, len(f.entries))
	for _, e := range f.entries {
		if !e.unsubscribing {
			all = append(all, e.Subscription)
		}
	}
	slices.SortFunc(all, func(a, b Subscription) int { return cmp.Compare(a.Filter, b.Filter) })
	return all
}

// Restore enters the subscriptions of a resumed session.
func (f *Filters) Restore(all []Subscription) {
	for _, s := range all {
		e := f.put(s)
		if e != nil {
			e.granted = &request{s, s.RetainHandling != sendNoRetained}
		}
	}
}
