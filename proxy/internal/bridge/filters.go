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

type entry struct {
	Subscription
	at            time.Duration // of its SUBSCRIBE
	wantsRetained bool          // those that its SUBSCRIBE brings
	unanswered    bool
	replaced      *entry // what stands if the broker refuses it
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
	e := &entry{Subscription: s, at: now, unanswered: true, replaced: old}
	e.wantsRetained = s.RetainHandling == 0 || s.RetainHandling == 1 && old == nil
	if old != nil && old.unanswered { // its retained messages are still to come
		e.wantsRetained, e.replaced = e.wantsRetained || old.wantsRetained, old.replaced
	}
	return f.put(e)
}

// Answered follows the broker's SUBACK for a filter.
func (f *Filters) Answered(filter string, granted bool) {
	switch e := f.entries[filter]; {
	case e == nil || !e.unanswered:
	case granted:
		e.unanswered, e.replaced = false, nil
	case e.replaced != nil:
		f.put(e.replaced)
	default:
		f.Unsubscribe(filter)
	}
}

func (f *Filters) put(e *entry) bool {
	f.Unsubscribe(e.Filter)
	if len(f.entries) == maxFilters || f.size+cost(e.Filter) > maxFiltersSize {
		f.partial = f.partial || e.plain()
		return e.plain()
	}
	if f.entries == nil {
		f.entries = map[string]*entry{}
	}
	f.entries[e.Filter] = e
	f.size += cost(e.Filter)
	if f.tree != nil {
		f.tree.insert(e)
	} else if !e.plain() {
		f.tree = new(node)
		for _, e := range f.entries {
			f.tree.insert(e)
		}
	}
	return true
}

// Unsubscribe removes a filter.
func (f *Filters) Unsubscribe(filter string) {
	e := f.entries[filter]
	if e == nil {
		return
	}
	delete(f.entries, filter)
	if f.size -= cost(filter); f.tree != nil {
		f.tree.remove(topicFilter(filter), e)
	}
}

// All returns the subscriptions, ordered by filter.
func (f *Filters) All() []Subscription {
	all := make([]Subscription, 0, len(f.entries))
	for _, e := range f.entries {
		all = append(all, e.Subscription)
	}
	slices.SortFunc(all, func(a, b Subscription) int { return cmp.Compare(a.Filter, b.Filter) })
	return all
}

// Restore enters the subscriptions of a resumed session.
func (f *Filters) Restore(all []Subscription) {
	for _, s := range all {
		f.put(&entry{Subscription: s, wantsRetained: s.RetainHandling != 2})
	}
}
