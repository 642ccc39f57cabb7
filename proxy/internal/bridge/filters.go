package bridge

import (
	"cmp"
	"slices"
	"strings"
	"time"
)

const (
	maxFilters     = 4096
	maxFiltersSize = 4 << 20 // bytes, as cost counts them

	sharedPrefix = "$share/"
)

// Subscription is a filter with the options that a 3.x broker cannot keep. Its JSON form is stored in Redis.
type Subscription struct {
	Filter            string `json:"filter"`
	ID                uint32 `json:"id,omitempty"`
	NoLocal           bool   `json:"no_local,omitempty"`
	RetainAsPublished bool   `json:"retain_as_published,omitempty"`
	RetainHandling    byte   `json:"retain_handling,omitempty"`
}

func (s *Subscription) plain() bool { return *s == Subscription{Filter: s.Filter} }

// Shared reports whether a filter is that of a shared subscription.
func Shared(filter string) bool { return strings.HasPrefix(filter, sharedPrefix) }

// cost is about what a filter takes, with its nodes in the tree.
func cost(filter string) int { return len(filter) + 160*(strings.Count(filter, "/")+2) }

// entry is a filter with the options that were last asked for.
type entry struct {
	Subscription
	at       time.Duration // of its last SUBSCRIBE
	granted  *request      // the last that the broker granted
	pending  []request     // those that it has yet to answer
	bringing int           // how many of those want retained messages
	leaving  bool          // its UNSUBSCRIBE is unanswered
}

type request struct {
	Subscription
	wantsRetained bool
}

// wantsRetained holds until the next SUBACK, which the retained messages of the last come before.
func (e *entry) wantsRetained() bool {
	return e.bringing > 0 || e.granted != nil && e.granted.wantsRetained
}

// Filters is one connection's subscriptions. The zero value is empty.
type Filters struct {
	entries map[string]*entry
	tree    *node // nil until a subscription has options
	size    int
	partial bool // some plain filters did not fit
}

// Active reports whether any subscription has had options, so that messages need matching.
func (f *Filters) Active() bool { return f.tree != nil }

// Size is about how many bytes the table takes.
func (f *Filters) Size() int { return f.size }

// Subscribe enters a subscription that the broker has yet to answer. It fails only for one with options that does not fit.
func (f *Filters) Subscribe(now time.Duration, s Subscription) bool {
	old := f.entries[s.Filter]
	r := request{s, s.RetainHandling == 0 || s.RetainHandling == 1 && (old == nil || old.leaving)}
	e := f.put(s)
	if e == nil {
		return s.plain()
	}
	if e.at, e.leaving, e.pending = now, false, append(e.pending, r); r.wantsRetained {
		e.bringing++
	}
	return true
}

// Answered follows the broker's SUBACK for a filter.
func (f *Filters) Answered(filter string, granted bool) {
	e := f.entries[filter]
	if e == nil || len(e.pending) == 0 {
		return
	}
	r := e.pending[0]
	if e.pending = e.pending[1:]; r.wantsRetained {
		e.bringing--
	}
	switch {
	case granted:
		e.granted = &r
	case len(e.pending) > 0:
	case e.granted != nil:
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
		if e = (&entry{Subscription: s}); f.entries == nil {
			f.entries = map[string]*entry{}
		}
		if f.entries[s.Filter], f.size = e, f.size+cost(s.Filter); f.tree != nil {
			f.tree.insert(e)
		}
	}
	if e.Subscription = s; f.tree == nil && !s.plain() {
		f.tree = new(node)
		for _, e := range f.entries {
			f.tree.insert(e)
		}
	}
	return e
}

// Leaving notes an UNSUBSCRIBE. The filter's options hold for the messages that come before its UNSUBACK.
func (f *Filters) Leaving(filter string) {
	if e := f.entries[filter]; e != nil {
		e.leaving = true
	}
}

// Left follows that UNSUBACK. A filter that has been asked for again stays.
func (f *Filters) Left(filter string) {
	if e := f.entries[filter]; e != nil && e.leaving {
		f.remove(e)
	} else if e != nil {
		e.granted = nil
	}
}

func (f *Filters) remove(e *entry) {
	delete(f.entries, e.Filter)
	if f.size -= cost(e.Filter); f.tree != nil {
		f.tree.remove(topicFilter(e.Filter), e)
	}
}

// All returns the subscriptions, ordered by filter.
func (f *Filters) All() []Subscription {
	all := make([]Subscription, 0, len(f.entries))
	for _, e := range f.entries {
		if !e.leaving {
			all = append(all, e.Subscription)
		}
	}
	slices.SortFunc(all, func(a, b Subscription) int { return cmp.Compare(a.Filter, b.Filter) })
	return all
}

// Restore enters the subscriptions of a resumed session.
func (f *Filters) Restore(all []Subscription) {
	for _, s := range all {
		if e := f.put(s); e != nil {
			e.granted = &request{s, s.RetainHandling != 2}
		}
	}
}
