package flow

import (
	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/bridge"
)

// outboundAliases is the Topic Aliases that a client has been given, and how many it may be given.
type outboundAliases struct {
	bridge.OutboundAliases
	maximum uint16
}

// assign gives a message its alias, unless the table is full or the packet would grow beyond maxSize.
func (a *outboundAliases) assign(p *codec.Publish, maxSize int) {
	const growth = 5 // the property, and a byte more for each of two lengths
	if p.Size(codec.V5)+growth > maxSize {
		return
	}
	alias, known := a.Assign(p.Topic, a.maximum)
	if alias == 0 {
		return
	}
	properties := append(make(codec.Properties, 0, len(p.Properties)+3), p.Properties...)
	p.Properties = properties.WithNumber(codec.TopicAlias, uint32(alias))
	if known {
		p.Topic = nil
	}
}

// AliasMemory is what the receiver's Topic Aliases cost.
func (f *Flow) AliasMemory() int {
	if aliases := f.aliases(); aliases != nil {
		return aliases.Size()
	}
	return 0
}
