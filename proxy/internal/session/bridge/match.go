package bridge

import (
	"slices"

	"github.com/mqtt-sluice/sluice/internal/topic"
)

// Matched is what a connection's filters say of one message.
type Matched struct {
	IDs               []uint32
	AnyNoLocal        bool
	AllNoLocal        bool
	RetainAsPublished bool
}

// Message is what is known of a message besides its topic.
type Message struct {
	Own      bool // the subscriber published it
	Retained bool // the broker sent it for a SUBSCRIBE
}

// matcher collects what the filters that match one message say.
type matcher struct {
	Matched
	Message
	sharedIDs   []uint32
	anyUnshared bool // a filter that is not a shared subscription delivers it
	anyTakesOwn bool // a filter lacks No Local
}

// Match looks a topic up. The table must be Active.
func (f *Filters) Match(name []byte, message Message) Matched {
	m := matcher{Message: message}
	f.tree.Match(name, m.collect)
	// If the table is partial, a filter that is missing from it may want the message, so it is not withheld.
	m.AllNoLocal = m.AnyNoLocal && !m.anyTakesOwn && !f.partial
	// A shared subscription brings no retained messages. Of a live one there is no telling which filter brought it.
	if !m.Retained || !m.anyUnshared {
		m.IDs = append(m.IDs, m.sharedIDs...)
	}
	slices.Sort(m.IDs)
	return m.Matched
}

func (m *matcher) collect(e *entry) {
	if e.NoLocal {
		m.AnyNoLocal = true
	} else {
		m.anyTakesOwn = true
	}
	if e.NoLocal && m.Own {
		return // this filter does not deliver the message, so its other options do not apply
	}
	m.RetainAsPublished = m.RetainAsPublished || e.RetainAsPublished
	shared := topic.IsShared(e.Filter)
	m.anyUnshared = m.anyUnshared || !shared
	switch {
	case e.ID == 0:
	case shared:
		m.sharedIDs = append(m.sharedIDs, e.ID)
	default:
		m.IDs = append(m.IDs, e.ID)
	}
}
