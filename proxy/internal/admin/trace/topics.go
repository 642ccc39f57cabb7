package trace

import (
	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/internal/topic"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/tracing"
)

// topicSet is the filters of a trace. It never changes, so every event loop may read it.
type topicSet struct{ tree topic.Tree[string] }

// newTopicSet returns nil if there is no filter.
func newTopicSet(filters []string) *topicSet {
	if len(filters) == 0 {
		return nil
	}
	set := new(topicSet)
	for _, filter := range filters {
		set.tree.Insert(topic.WithoutGroup(filter), filter)
	}
	return set
}

func (s *topicSet) has(name []byte) (found bool) {
	s.tree.Match(name, func(string) { found = true })
	return found
}

// follower is one trace's view of one connection. Only that connection's events use it.
type follower struct {
	*Watcher
	// unfinished has the messages on the trace's topics whose acks are still to come. An ack has no topic of its own.
	unfinished map[message]bool
}

type message struct {
	to turn.Side
	id uint16
}

// follow reports whether a step belongs in the trace, and notes which acks will.
func (f *follower) follow(step *tracing.Step) bool {
	if f.topics == nil {
		return true
	}
	switch step.Type {
	case codec.PUBLISH:
		return f.followMessage(step)
	case codec.PUBREL:
		return f.unfinished[message{step.To, step.ID}]
	case codec.PUBACK, codec.PUBREC, codec.PUBCOMP:
		return f.followAck(step)
	}
	return false
}

func (f *follower) followMessage(step *tracing.Step) bool {
	m := message{step.To, step.ID}
	if len(step.Topic) == 0 { // a later step of a message, or one with only a Topic Alias
		return f.unfinished[m]
	}
	if !f.topics.has(step.Topic) {
		delete(f.unfinished, m)
		return false
	}
	if step.QoS > 0 {
		if f.unfinished == nil {
			f.unfinished = map[message]bool{}
		}
		f.unfinished[m] = true
	}
	return true
}

func (f *follower) followAck(step *tracing.Step) bool {
	m := message{step.To.Other(), step.ID}
	isFollowed := f.unfinished[m]
	isLast := step.Type != codec.PUBREC || step.Code >= peer.CodeFailure
	if isLast && step.Action == tracing.Sent {
		delete(f.unfinished, m)
	}
	return isFollowed
}
