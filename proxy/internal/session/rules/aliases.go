package rules

import (
	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/bridge"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// resolveTopic ends a Topic Alias here, on arrival, as held messages may not leave in the order that defined it.
func (r *Rules) resolveTopic(from turn.Side, a *flow.Arrival) error {
	pub := &a.Publish
	if _, ok := pub.Properties.Find(codec.SubscriptionIdentifier); ok && from == client {
		return peer.Faultf(reason.ProtocolError, "PUBLISH with a Subscription Identifier") // [MQTT-3.3.4-6]
	}
	alias, hasAlias := pub.Properties.Find(codec.TopicAlias)
	switch {
	case !hasAlias && len(pub.Topic) == 0:
		return peer.Faultf(reason.ProtocolError, "PUBLISH without a topic")
	case !hasAlias:
		return nil
	case from == broker:
		return peer.Faultf(reason.TopicAliasInvalid, "a Topic Alias, though none was allowed")
	}
	if r.aliases == nil {
		r.aliases = &bridge.InboundAliases{Maximum: r.terms.AliasMaximum}
	}
	topic, ok := r.aliases.Resolve(uint16(alias.Number), pub.Topic)
	if !ok {
		return peer.Faultf(reason.TopicAliasInvalid, "Topic Alias %d is out of range or was never set", alias.Number)
	}
	pub.Topic = topic
	pub.Properties = pub.Properties.Without(codec.TopicAlias)
	a.Change()
	return nil
}
