package session

import (
	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/bridge"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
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

func (a *outboundAliases) memory() int {
	if a == nil {
		return 0
	}
	return a.Size()
}

// resolveTopic ends a Topic Alias here, on arrival, as held messages may not leave in the order that defined it.
func (s *Session) resolveTopic(from turn.Side, a *arrival) error {
	pub := &a.publish
	if _, ok := pub.Properties.Find(codec.SubscriptionIdentifier); ok && from == client {
		return faultf(reason.ProtocolError, "PUBLISH with a Subscription Identifier") // [MQTT-3.3.4-6]
	}
	alias, hasAlias := pub.Properties.Find(codec.TopicAlias)
	switch {
	case !hasAlias && len(pub.Topic) == 0:
		return faultf(reason.ProtocolError, "PUBLISH without a topic")
	case !hasAlias:
		return nil
	case from == broker:
		return faultf(reason.TopicAliasInvalid, "a Topic Alias, though none was allowed")
	}
	topic, ok := s.aliases.Resolve(uint16(alias.Number), pub.Topic)
	if !ok {
		return faultf(reason.TopicAliasInvalid, "Topic Alias %d is out of range or was never set", alias.Number)
	}
	pub.Topic = topic
	pub.Properties = without(pub.Properties, codec.TopicAlias)
	a.changed = true
	return nil
}
