package handshake

import (
	"cmp"
	"math"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/ledger"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/legacy"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/rules"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/backpressure"
)

const (
	noReceiveMaximum = math.MaxUint16

	// Return codes of a 3.x CONNACK.
	codeOldBadVersion    = 0x01
	codeOldUnavailable   = 0x03
	codeOldNotAuthorized = 0x05
	// Reason codes of an MQTT 5 CONNACK.
	codeBadVersion  = 0x84
	codeUnavailable = 0x88
)

// Terms are what a connection keeps from its CONNACK on, whatever a reload says.
type Terms struct {
	Flows  [2]flow.Terms // by receiving side
	Rules  rules.Terms
	Legacy *legacy.Client // for an MQTT 5 client on a 3.x broker
	Effect ledger.Effect  // for the session's record
	Start  backpressure.Start
}

// Accept sends the client its CONNACK, and returns the terms. raw is the broker's packet, of which accepted is the outcome.
func (h *Handshake) Accept(t *turn.Turn, accepted Outcome, raw []byte) Terms {
	connack := &accepted.connack
	connack.SessionPresent = h.sessionPresent(connack)
	agreed := h.negotiate(connack.Properties)
	h.sendAcceptance(t, connack, raw, agreed)
	h.client.StartKeepAlive(t.Now)
	agreed.Legacy = h.resume(connack)
	agreed.Effect = h.effect(connack)
	agreed.Start = h.start(connack)
	h.client.SessionExpiry = h.sessionExpiry(connack)
	h.client.IsBridge = h.connect.Bridge
	return agreed
}

// negotiate works out the terms from the CONNECT, the broker's offer and the policy, and fixes the peers' sizes and keep-alives.
func (h *Handshake) negotiate(offer codec.Properties) Terms {
	asked := h.connect.Properties
	p := h.env.Policy

	h.broker.MaximumQoS = byte(min(offer.Number(codec.MaximumQoS, 2), uint32(h.env.Upstream.MaximumQoS)))
	h.broker.Accepts = maximumPacketSize(offer)
	h.broker.MaySend = peer.MaxPacket
	h.client.MaySend = h.env.EffectiveLimit(h.broker.Accepts, p.MaxPacketSize)
	h.client.KeepAlive = h.broker.KeepAlive
	if period, ok := offer.Find(codec.ServerKeepAlive); ok {
		h.broker.KeepAlive = uint16(period.Number)
		h.client.KeepAlive = h.cappedKeepAlive(h.broker.KeepAlive)
	}

	var agreed Terms
	aliasMaximums := h.aliasMaximums(offer)
	_, agreed.Flows[client].ReceiveMaximumStated = asked.Find(codec.ReceiveMaximum)
	agreed.Flows[client].ReceiveMaximum = uint16(asked.Number(codec.ReceiveMaximum, noReceiveMaximum))
	agreed.Flows[broker].ReceiveMaximum = uint16(offer.Number(codec.ReceiveMaximum, noReceiveMaximum))
	agreed.Rules.ReceiveMaximum = min(agreed.Flows[broker].ReceiveMaximum, uint16(h.policyReceiveMaximum(offer)))
	agreed.Flows[client].AliasMaximum = aliasMaximums[client]
	agreed.Rules.AliasMaximum = aliasMaximums[broker]
	agreed.Rules.MaximumQoS = byte(h.env.EffectiveLimit(int(h.broker.MaximumQoS), p.MaximumQoS))
	return agreed
}

// policyReceiveMaximum is the Receive Maximum that the policy gives a client. Unless it names one, that follows the broker's.
func (h *Handshake) policyReceiveMaximum(offer codec.Properties) int {
	ofBroker := int(offer.Number(codec.ReceiveMaximum, policy.DefaultReceiveMaximum))
	return cmp.Or(h.env.Policy.ReceiveMaximum, min(ofBroker, policy.LargestReceiveMaximum))
}

// aliasMaximums says how many Topic Aliases there may be towards each side. They end at sluice, so a 3.x broker
// has no say. But an MQTT 5 broker that offers none may be set so for the sake of clients that mishandle them.
func (h *Handshake) aliasMaximums(offer codec.Properties) (maximum [2]uint16) {
	ofPolicy := uint32(h.env.Policy.TopicAliases)
	ofBroker := ofPolicy
	if h.broker.IsV5() {
		ofBroker = offer.Number(codec.TopicAliasMaximum, 0)
	}
	if ofBroker > 0 {
		maximum[broker] = uint16(min(ofPolicy, ofBroker))
		maximum[client] = uint16(min(ofPolicy, h.connect.Properties.Number(codec.TopicAliasMaximum, 0)))
	}
	return maximum
}

// sendAcceptance gives the client the broker's CONNACK, with the terms if it can be told them. raw is the packet as it came.
func (h *Handshake) sendAcceptance(t *turn.Turn, connack *codec.Connack, raw []byte, agreed Terms) {
	switch {
	case h.client.IsV5():
		told := h.connackProperties(connack.Properties, agreed)
		h.client.SendConnack(t, &codec.Connack{SessionPresent: connack.SessionPresent, Properties: told})
	case h.client.Version == h.broker.Version:
		h.client.Send(t, raw)
	default:
		h.client.Send(t, connack.Append(nil, h.client.Version))
	}
}

func (h *Handshake) connackProperties(offer codec.Properties, agreed Terms) codec.Properties {
	receiveMaximum := h.env.EffectiveLimit(int(agreed.Flows[broker].ReceiveMaximum), h.policyReceiveMaximum(offer))
	told := offer.Without(codec.ReceiveMaximum, codec.MaximumQoS, codec.MaximumPacketSize, codec.TopicAliasMaximum, codec.ServerKeepAlive)
	told = told.WithNumber(codec.ReceiveMaximum, uint32(receiveMaximum))
	if agreed.Rules.AliasMaximum > 0 {
		told = told.WithNumber(codec.TopicAliasMaximum, uint32(agreed.Rules.AliasMaximum))
	}
	if h.client.MaySend < peer.MaxPacket {
		told = told.WithNumber(codec.MaximumPacketSize, uint32(h.client.MaySend))
	}
	if agreed.Rules.MaximumQoS < 2 {
		told = told.WithNumber(codec.MaximumQoS, uint32(agreed.Rules.MaximumQoS))
	}
	_, brokerSetKeepAlive := offer.Find(codec.ServerKeepAlive)
	if brokerSetKeepAlive || h.client.KeepAlive != h.connect.KeepAlive {
		told = told.WithNumber(codec.ServerKeepAlive, uint32(h.client.KeepAlive))
	}
	if h.legacy != nil {
		told = h.addLegacyProperties(told)
	}
	return told
}

// addLegacyProperties adds what a 3.x broker means for the client.
func (h *Handshake) addLegacyProperties(told codec.Properties) codec.Properties {
	if _, ok := h.connect.Properties.Find(codec.UserProperty); ok {
		h.env.DroppedProperties(codec.CONNECT)
	}
	if len(h.connect.ClientID) == 0 {
		told = told.WithData(codec.AssignedClientID, []byte(h.clientID))
	}
	if h.persistent && !h.env.KeepsRecords() {
		told = told.WithNumber(codec.SessionExpiry, legacy.NeverExpires)
		told = told.WithNumber(codec.SubscriptionIdentifiersAvailable, 0)
	}
	if !h.env.Upstream.SharedSubscriptions {
		told = told.WithNumber(codec.SharedSubscriptionAvailable, 0)
	}
	return told
}
