package bridge

import (
	"slices"
	"time"
)

// retainedTime is how long a SUBSCRIBE's retained messages are taken to be on their way. A message
// does not say which SUBSCRIBE brought it, so where two may have, it is delivered.
const retainedTime = 2 * time.Second

// Matched is what a connection's filters say of one message.
type Matched struct {
	IDs               []uint32
	AnyNoLocal        bool
	AllNoLocal        bool
	RetainAsPublished bool
	SkipRetained      bool
}

// matcher collects what the filters that match one message say.
type matcher struct {
	Matched
	own         bool // the subscriber published the message
	anyTakesOwn bool // a filter lacks No Local

	// These say whether a filter wants retained messages, or declines them, and give the latest SUBSCRIBE of each kind.
	wanted, declined     bool
	wantedAt, declinedAt time.Duration
}

// Match looks a topic up. own says that the message is the subscriber's own. The table must be Active.
func (f *Filters) Match(name []byte, own bool) Matched {
	m := matcher{own: own}
	f.tree.Match(name, m.collect)
	// If the table is partial, a filter that is missing from it may want the message, so nothing is withheld.
	if !f.partial {
		m.AllNoLocal = m.AnyNoLocal && !m.anyTakesOwn
		mayBeWanted := m.wanted && m.declinedAt <= m.wantedAt+retainedTime
		m.SkipRetained = m.declined && !mayBeWanted
	}
	slices.Sort(m.IDs)
	return m.Matched
}

func (m *matcher) collect(e *entry) {
	if e.wantsRetained() {
		m.wanted = true
		m.wantedAt = max(m.wantedAt, e.subscribedAt)
	} else {
		m.declined = true
		m.declinedAt = max(m.declinedAt, e.subscribedAt)
	}
	if e.NoLocal {
		m.AnyNoLocal = true
	} else {
		m.anyTakesOwn = true
	}
	if e.NoLocal && m.own {
		return // this filter does not deliver the message, so its other options do not apply
	}
	m.RetainAsPublished = m.RetainAsPublished || e.RetainAsPublished
	if e.ID != 0 {
		m.IDs = append(m.IDs, e.ID)
	}
}
