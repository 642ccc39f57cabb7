package bridge

import (
	"strings"

	"github.com/mqtt-sluice/sluice/internal/topic"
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
	// Unconfirmed says, in a journal, that the broker is not known to have the filter.
	Unconfirmed bool `json:"unconfirmed,omitempty"`
}

// plain reports whether the subscription has no options, so that the broker can serve it unaided.
func (s *Subscription) plain() bool { return *s == Subscription{Filter: s.Filter} }

// cost is about what a filter takes, with its nodes in the tree.
func cost(filter string) int { return len(filter) + 160*(strings.Count(filter, "/")+2) }

// hasRoom reports whether a table with this many filters, of this size, can take another.
func hasRoom(filters, size int, filter string) bool {
	return filters < maxFilters && size+cost(filter) <= maxFiltersSize
}

// entry is a filter with the options that were last asked for.
type entry struct {
	Subscription
	granted       *Subscription // the last request that the broker granted
	pending       []request     // the requests that it has yet to answer
	unsubscribing bool          // its UNSUBSCRIBE is unanswered
	unconfirmed   bool          // it comes from a record, and may be new to the broker or to the client
}

// change is the entry as a journal has it.
func (e *entry) change() change {
	c := change{Subscription: e.Subscription, removed: e.unsubscribing}
	c.Unconfirmed = e.granted == nil || e.unconfirmed
	return c
}

// request is what one SUBSCRIBE asked for a filter.
type request struct {
	Subscription
	wantsRetained bool
}

// Filters is one connection's subscriptions. The zero value is empty.
// No change to it costs by the number of filters, except the occasional one that rebuilds the journal.
type Filters struct {
	entries    map[string]*entry
	tree       *topic.Tree[*entry] // nil until a subscription has options
	journal    Journal
	retained   retained
	size       int
	journaling bool // somebody has asked for the journal
	partial    bool // some plain filters did not fit, so any message may match one that is not here
}

// Active reports whether any subscription has had options, so that messages need matching.
func (f *Filters) Active() bool { return f.tree != nil }

// Size is about how many bytes the table takes.
func (f *Filters) Size() int { return f.size + f.journal.Size() + f.retained.memory() }

// Subscribe enters a subscription that the broker has yet to answer. It fails only for one with options that does not fit.
func (f *Filters) Subscribe(s Subscription) bool {
	old := f.entries[s.Filter]
	mayBeNew := old == nil || old.unsubscribing || old.unconfirmed
	wantsRetained := s.RetainHandling == sendRetained || (s.RetainHandling == sendRetainedIfNew && mayBeNew)
	e := f.put(s)
	if e == nil && !s.plain() {
		return false
	}
	f.retained.expect(s.Filter, wantsRetained)
	if e != nil {
		e.pending = append(e.pending, request{s, wantsRetained})
		f.note(e.change())
	}
	return true
}

// Answered records the broker's SUBACK for the oldest pending request of a filter.
func (f *Filters) Answered(filter string, granted bool) {
	f.retained.answered = true
	e := f.entries[filter]
	if e == nil || len(e.pending) == 0 {
		return
	}
	r := e.pending[0]
	e.pending = e.pending[1:]
	if granted {
		e.granted = &r.Subscription
		e.unconfirmed = false
		f.note(e.change())
		return
	}
	f.retained.cancel(filter, r.wantsRetained)
	switch {
	case len(e.pending) > 0:
		// A later request decides the options.
		if e.granted == nil {
			f.treatAsNew(&e.pending[0])
		}
	case e.granted != nil:
		// The broker keeps the earlier subscription, so its options apply again.
		e.Subscription = *e.granted
		f.note(e.change())
	default:
		f.remove(e)
		f.note(change{Subscription: e.Subscription, removed: true})
	}
}

// treatAsNew corrects a request that was taken to repeat a subscription, which the broker has since refused.
func (f *Filters) treatAsNew(r *request) {
	if r.RetainHandling == sendRetainedIfNew && !r.wantsRetained {
		r.wantsRetained = true
		f.retained.cancel(r.Filter, false)
		f.retained.expect(r.Filter, true)
	}
}

// put sets a filter's options, and returns its entry, or nil if there is no room.
func (f *Filters) put(s Subscription) *entry {
	e := f.entries[s.Filter]
	if e == nil {
		if !hasRoom(len(f.entries), f.size, s.Filter) {
			f.partial = f.partial || s.plain()
			return nil
		}
		e = f.add(s)
	}
	e.Subscription = s
	e.unsubscribing = false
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
		f.note(e.change())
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
		f.note(e.change())
	}
}

func (f *Filters) remove(e *entry) {
	delete(f.entries, e.Filter)
	f.size -= cost(e.Filter)
	if f.tree != nil {
		f.tree.Remove(topic.WithoutGroup(e.Filter), e)
	}
}

// Journal returns a snapshot of the subscriptions, without those that the client is leaving.
func (f *Filters) Journal() Journal {
	if !f.journaling {
		f.journaling = true
		f.rebuildJournal()
	}
	return f.journal
}

// note adds a change that has been made to the journal. Once most of the journal is outdated it is rebuilt,
// which the changes that outdated it have paid for.
func (f *Filters) note(c change) {
	if !f.journaling {
		return
	}
	f.journal = f.journal.with(c)
	if len(f.journal) > 2*len(f.entries) || f.journal.Size() > 2*f.size {
		f.rebuildJournal()
	}
}

func (f *Filters) rebuildJournal() {
	f.journal = nil // snapshots still have the old one
	for _, e := range f.entries {
		if !e.unsubscribing {
			f.journal = f.journal.with(e.change())
		}
	}
}

// Resume enters what is known of a resumed session's subscriptions, which may be nothing. certain says that
// both the broker and the client are known to have them, so that a SUBSCRIBE for one of them is not new.
func (f *Filters) Resume(known Journal, certain bool) {
	f.retained.resumed = true
	for _, s := range known.Current() {
		unconfirmed := s.Unconfirmed || !certain
		s.Unconfirmed = false
		e := f.put(s)
		if e != nil {
			e.granted = &s
			e.unconfirmed = unconfirmed
			f.note(e.change())
		}
	}
}

// SkipsRetained counts a retained message from the broker, and reports whether Retain Handling declines it.
func (f *Filters) SkipsRetained(name []byte, dup bool) bool { return f.retained.arrived(name, dup) }

// SettleRetained says that the broker has sent all the retained messages of the SUBSCRIBEs so far.
// None of those may be unanswered.
func (f *Filters) SettleRetained() { f.retained = retained{} }
