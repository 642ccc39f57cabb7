package session

import (
	"math"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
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

// terms are the limits that a connection keeps from its CONNACK on, whatever a reload says.
type terms struct {
	receiveMaximum     [2]uint16 // each peer's own
	toldReceiveMaximum uint16    // the broker's, capped by the policy
	aliasMaximum       [2]uint16 // by receiving side
	maximumQoS         byte      // for the client
}

// negotiate works out the terms from the CONNECT, the broker's offer and the policy, and fixes the peers' sizes and keep-alives.
func (h *handshake) negotiate(offer codec.Properties) terms {
	asked := h.connect.Properties
	p := h.env.policy

	h.broker.maximumQoS = byte(min(offer.Number(codec.MaximumQoS, 2), uint32(h.env.upstream.MaximumQoS)))
	h.broker.accepts = maximumPacketSize(offer)
	h.broker.maySend = maxPacket
	h.client.maySend = h.env.effectiveLimit(h.broker.accepts, p.MaxPacketSize)
	h.client.keepAlive = h.broker.keepAlive
	if period, ok := offer.Find(codec.ServerKeepAlive); ok {
		h.broker.keepAlive = uint16(period.Number)
		h.client.keepAlive = h.cappedKeepAlive(h.broker.keepAlive)
	}

	var agreed terms
	agreed.receiveMaximum[client] = uint16(asked.Number(codec.ReceiveMaximum, noReceiveMaximum))
	agreed.receiveMaximum[broker] = uint16(offer.Number(codec.ReceiveMaximum, noReceiveMaximum))
	agreed.toldReceiveMaximum = min(agreed.receiveMaximum[broker], uint16(p.ReceiveMaximum))
	agreed.aliasMaximum = h.aliasMaximums(offer)
	agreed.maximumQoS = byte(h.env.effectiveLimit(int(h.broker.maximumQoS), p.MaximumQoS))
	return agreed
}

// aliasMaximums says how many Topic Aliases there may be towards each side. They end at sluice, so a 3.x broker
// has no say. But an MQTT 5 broker that offers none may be set so for the sake of clients that mishandle them.
func (h *handshake) aliasMaximums(offer codec.Properties) (maximum [2]uint16) {
	ofPolicy := uint32(h.env.policy.TopicAliases)
	ofBroker := ofPolicy
	if h.broker.isV5() {
		ofBroker = offer.Number(codec.TopicAliasMaximum, 0)
	}
	if ofBroker > 0 {
		maximum[broker] = uint16(min(ofPolicy, ofBroker))
		maximum[client] = uint16(min(ofPolicy, h.connect.Properties.Number(codec.TopicAliasMaximum, 0)))
	}
	return maximum
}

// sendAcceptance gives the client the broker's CONNACK, with the terms if it can be told them. raw is the packet as it came.
func (h *handshake) sendAcceptance(t *turn.Turn, connack *codec.Connack, raw []byte, agreed terms) {
	switch {
	case h.client.isV5():
		told := h.connackProperties(connack.Properties, agreed)
		h.client.sendConnack(t, &codec.Connack{SessionPresent: connack.SessionPresent, Properties: told})
	case h.client.version == h.broker.version:
		h.client.send(t, raw)
	default:
		h.client.send(t, connack.Append(nil, h.client.version))
	}
}

func (h *handshake) connackProperties(offer codec.Properties, agreed terms) codec.Properties {
	receiveMaximum := h.env.effectiveLimit(int(agreed.receiveMaximum[broker]), h.env.policy.ReceiveMaximum)
	told := without(offer, codec.ReceiveMaximum, codec.MaximumQoS, codec.MaximumPacketSize, codec.TopicAliasMaximum, codec.ServerKeepAlive)
	told = told.WithNumber(codec.ReceiveMaximum, uint32(receiveMaximum))
	if agreed.aliasMaximum[broker] > 0 {
		told = told.WithNumber(codec.TopicAliasMaximum, uint32(agreed.aliasMaximum[broker]))
	}
	if h.client.maySend < maxPacket {
		told = told.WithNumber(codec.MaximumPacketSize, uint32(h.client.maySend))
	}
	if agreed.maximumQoS < 2 {
		told = told.WithNumber(codec.MaximumQoS, uint32(agreed.maximumQoS))
	}
	_, brokerSetKeepAlive := offer.Find(codec.ServerKeepAlive)
	if brokerSetKeepAlive || h.client.keepAlive != h.connect.KeepAlive {
		told = told.WithNumber(codec.ServerKeepAlive, uint32(h.client.keepAlive))
	}
	if h.legacy != nil {
		told = h.addLegacyProperties(told)
	}
	return told
}

// addLegacyProperties adds what a 3.x broker means for the client.
func (h *handshake) addLegacyProperties(told codec.Properties) codec.Properties {
	if _, ok := h.connect.Properties.Find(codec.UserProperty); ok {
		h.env.droppedProperties(codec.CONNECT)
	}
	if len(h.connect.ClientID) == 0 {
		told = told.WithData(codec.AssignedClientID, []byte(h.clientID))
	}
	if h.persistent && !h.env.keepsRecords() {
		told = told.WithNumber(codec.SessionExpiry, neverExpires)
		told = told.WithNumber(codec.SubscriptionIdentifiersAvailable, 0)
	}
	if !h.env.upstream.SharedSubscriptions {
		told = told.WithNumber(codec.SharedSubscriptionAvailable, 0)
	}
	return told
}

func (s *Session) applyTerms(agreed terms) {
	s.receiveMaximum = agreed.toldReceiveMaximum
	s.maximumQoS = agreed.maximumQoS
	for side := range s.flows {
		s.flows[side].receiveMaximum = agreed.receiveMaximum[side]
	}
	s.aliases.Maximum = agreed.aliasMaximum[broker]
	if agreed.aliasMaximum[client] > 0 {
		s.flows[client].aliases = &outboundAliases{maximum: agreed.aliasMaximum[client]}
	}
}
