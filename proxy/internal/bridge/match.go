package bridge

import (
	"bytes"
	"slices"
	"strings"
	"time"
)

// retainedTime is how long a SUBSCRIBE's retained messages are taken to be on their way. A message
// does not say which SUBSCRIBE brought it, so where two may have, it is delivered.
const retainedTime = 2 * time.Second

// node is one level in the tree of filters. The cost of a match depends on the topic's depth, not on the number of filters.
type node struct {
	children map[string]*node
	entries  []*entry // several, where shared subscriptions have one filter
}

// topicFilter strips a shared subscription's group.
func topicFilter(filter string) string {
	if Shared(filter) {
		_, filter, _ = strings.Cut(filter[len(sharedPrefix):], "/")
	}
	return filter
}

func (n *node) insert(e *entry) {
	for level := range strings.SplitSeq(topicFilter(e.Filter), "/") {
		if n.children == nil {
			n.children = map[string]*node{}
		}
		if n.children[level] == nil {
			n.children[strings.Clone(level)] = new(node)
		}
		n = n.children[level]
	}
	n.entries = append(n.entries, e)
}

func (n *node) remove(filter string, e *entry) {
	level, rest, deeper := strings.Cut(filter, "/")
	child := n.children[level]
	if deeper {
		child.remove(rest, e)
	} else {
		child.entries = slices.DeleteFunc(child.entries, func(o *entry) bool { return o == e })
	}
	if len(child.entries)+len(child.children) == 0 {
		delete(n.children, level)
	}
}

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
func (f *Filters) Match(topic []byte, own bool) Matched {
	m := matcher{own: own}
	m.walk(f.tree, topic, !bytes.HasPrefix(topic, []byte("$"))) // [MQTT-4.7.2-1]
	// If the table is partial, a filter that is missing from it may want the message, so nothing is withheld.
	if !f.partial {
		m.AllNoLocal = m.AnyNoLocal && !m.anyTakesOwn
		mayBeWanted := m.wanted && m.declinedAt <= m.wantedAt+retainedTime
		m.SkipRetained = m.declined && !mayBeWanted
	}
	slices.Sort(m.IDs)
	return m.Matched
}

func (m *matcher) walk(n *node, topic []byte, wildcards bool) {
	level, rest, deeper := bytes.Cut(topic, []byte("/"))
	next := [2]*node{n.children[string(level)]}
	if wildcards {
		m.collect(n.children["#"])
		if plus := n.children["+"]; plus != next[0] {
			next[1] = plus
		}
	}
	for _, child := range next {
		switch {
		case child == nil:
		case deeper:
			m.walk(child, rest, true)
		default:
			m.collect(child)
			m.collect(child.children["#"]) // "a/#" matches "a" too
		}
	}
}

func (m *matcher) collect(n *node) {
	if n == nil {
		return
	}
	for _, e := range n.entries {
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
			continue // this filter does not deliver the message, so its other options do not apply
		}
		m.RetainAsPublished = m.RetainAsPublished || e.RetainAsPublished
		if e.ID != 0 {
			m.IDs = append(m.IDs, e.ID)
		}
	}
}
