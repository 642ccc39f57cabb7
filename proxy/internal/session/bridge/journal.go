package bridge

import (
	"cmp"
	"maps"
	"slices"
)

// changeOverhead is about what a change takes besides its filter.
const changeOverhead = 48

// Journal is a connection's subscriptions as a list of changes, of which a filter's last one counts. It is only
// ever appended to, so a copy of the slice is a snapshot: it costs nothing to take, and any goroutine may read it.
type Journal []change

type change struct {
	Subscription
	removed   bool
	sizeSoFar int // of the journal up to and including this change
}

// NewJournal returns a journal that holds these subscriptions.
func NewJournal(all ...Subscription) Journal {
	j := slices.Grow(Journal(nil), len(all))
	for _, s := range all {
		j = j.with(change{Subscription: s})
	}
	return j
}

func (j Journal) with(c change) Journal {
	c.sizeSoFar = j.Size() + changeOverhead + len(c.Filter)
	return append(j, c)
}

// Size is about how many bytes the journal takes.
func (j Journal) Size() int {
	if len(j) == 0 {
		return 0
	}
	return j[len(j)-1].sizeSoFar
}

// Current returns the subscriptions that the changes leave, ordered by filter.
func (j Journal) Current() []Subscription {
	byFilter := make(map[string]Subscription, len(j))
	for _, c := range j {
		if c.removed {
			delete(byFilter, c.Filter)
		} else {
			byFilter[c.Filter] = c.Subscription
		}
	}
	return slices.SortedFunc(maps.Values(byFilter), func(a, b Subscription) int { return cmp.Compare(a.Filter, b.Filter) })
}
