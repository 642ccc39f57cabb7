package bridge

const (
	// MaxAliases is the Topic Alias Maximum that clients are told.
	MaxAliases = 16

	maxOutboundAliases = 64
	maxAliasedTopic    = 512 // bytes
	aliasOverhead      = 48
)

// InboundAliases is the Topic Aliases that a client has set. The zero value is empty.
type InboundAliases struct {
	topics *[MaxAliases][]byte
}

// Resolve sets an alias if topic is not empty, and returns its topic, which is valid until it is set again.
func (a *InboundAliases) Resolve(alias uint16, topic []byte) ([]byte, bool) {
	if alias == 0 || alias > MaxAliases {
		return nil, false
	}
	if a.topics == nil {
		a.topics = new([MaxAliases][]byte)
	}
	known := &a.topics[alias-1]
	if len(topic) > 0 {
		*known = append((*known)[:0], topic...)
	}
	return *known, len(*known) > 0
}

// Size is about how many bytes the table takes.
func (a *InboundAliases) Size() (n int) {
	if a.topics == nil {
		return 0
	}
	for i := range a.topics {
		n += cap(a.topics[i]) + aliasOverhead
	}
	return n
}

// OutboundAliases is the Topic Aliases that a client has been given, first come first served.
// The zero value is empty.
type OutboundAliases struct {
	byTopic map[string]uint16
	size    int
}

// Assign returns a topic's alias, or 0 if it gets none, and whether the client knows it already.
func (a *OutboundAliases) Assign(topic []byte, clientsMaximum uint16) (alias uint16, known bool) {
	alias, known = a.byTopic[string(topic)]
	if known {
		return alias, true
	}
	if len(a.byTopic) >= int(min(clientsMaximum, maxOutboundAliases)) || len(topic) > maxAliasedTopic {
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
