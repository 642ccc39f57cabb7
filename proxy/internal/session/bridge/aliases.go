package bridge

import "github.com/mqtt-sluice/sluice/codec"

const (
	maxAliasedTopic = 512 // bytes
	aliasOverhead   = 48
)

// InboundAliases is the Topic Aliases that a client has set. The zero value is empty.
type InboundAliases struct {
	// Maximum is the Topic Alias Maximum that the client was told.
	Maximum uint16

	size   int
	topics map[uint16][]byte
}

// Resolve sets an alias if topic is not empty, and returns its topic, which is valid until it is set again.
func (a *InboundAliases) Resolve(alias uint16, topic []byte) ([]byte, bool) {
	if alias == 0 || alias > a.Maximum {
		return nil, false
	}
	old, known := a.topics[alias]
	if len(topic) == 0 {
		return old, known
	}
	if a.topics == nil {
		a.topics = map[uint16][]byte{}
	}
	if !known {
		a.size += aliasOverhead
	}
	stored := append(old[:0], topic...)
	a.topics[alias] = stored
	a.size += cap(stored) - cap(old)
	return stored, true
}

// Size is about how many bytes the table takes.
func (a *InboundAliases) Size() int { return a.size }

// OutboundAliases is the Topic Aliases that a client has been given, first come first served.
// The zero value is empty.
type OutboundAliases struct {
	byTopic map[string]uint16
	size    int
}

// Assign returns a topic's alias, or 0 if it gets none, and whether the client knows it already.
func (a *OutboundAliases) Assign(topic []byte, maximum uint16) (alias uint16, known bool) {
	alias, known = a.byTopic[string(topic)]
	if known {
		return alias, true
	}
	if len(a.byTopic) >= int(maximum) || len(topic) > maxAliasedTopic {
		return 0, false
	}
	if a.byTopic == nil {
		a.byTopic = map[string]uint16{}
	}
	alias = uint16(len(a.byTopic) + 1)
	a.byTopic[string(topic)] = alias
	a.size += len(topic) + aliasOverhead
	return alias, false
}

// Size is about how many bytes the table takes.
func (a *OutboundAliases) Size() int { return a.size }

// Apply gives a message its alias, unless the table is full or the packet would grow beyond maxSize.
func (a *OutboundAliases) Apply(p *codec.Publish, maximum uint16, maxSize int) {
	const growth = 5 // the property, and a byte more for each of two lengths
	if p.Size(codec.V5)+growth > maxSize {
		return
	}
	alias, known := a.Assign(p.Topic, maximum)
	if alias == 0 {
		return
	}
	properties := append(make(codec.Properties, 0, len(p.Properties)+3), p.Properties...)
	p.Properties = properties.WithNumber(codec.TopicAlias, uint32(alias))
	if known {
		p.Topic = nil
	}
}
