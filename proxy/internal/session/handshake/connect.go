package handshake

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"math"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/legacy"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// ReadConnect keeps a copy of the client's CONNECT.
func (h *Handshake) ReadConnect(p *peer.Packet) error {
	h.raw = bytes.Clone(p.Raw)
	body := h.raw[p.Len:]
	err := h.connect.Decode(body)
	err = cmp.Or(err, p.Check(h.connect.Version))
	usable := err == nil || decodeSloppyConnect(&h.connect, body)
	h.client.Version = h.connect.Version // also after an error, so as to refuse in that version
	if !usable {
		return err
	}
	h.sloppiness = err
	h.clientID = string(h.connect.ClientID)
	if h.clientID == "" {
		h.clientID = "sluice" + rand.Text()[:17] // every broker takes 23 letters and digits [MQTT-3.1.3-5]
	}
	h.client.Accepts = maximumPacketSize(h.connect.Properties)
	if name := h.host.CertifiedUsername(); name != "" {
		h.replaceUsername(name)
	}
	return nil
}

// replaceUsername puts a name in the place of the CONNECT's own, if it has one.
func (h *Handshake) replaceUsername(name string) {
	// A broker might find another username in a sloppy CONNECT than sluice did, so that is always written anew.
	if h.sloppiness == nil && string(h.connect.Username) == name {
		return
	}
	h.connect.HasUsername = true
	h.connect.Username = []byte(name)
	h.altered = true
}

func maximumPacketSize(properties codec.Properties) int {
	return int(min(properties.Number(codec.MaximumPacketSize, peer.MaxPacket), peer.MaxPacket))
}

// CheckConnect refuses what can be refused without a dial.
func (h *Handshake) CheckConnect() error {
	if h.sloppiness != nil && h.env.Policy.Strict {
		return h.sloppiness
	}
	if err := h.capWill(); err != nil {
		return err
	}
	if protocol := h.env.Upstream.Protocol; protocol == config.Protocol31 || protocol == config.Protocol311 {
		return h.checkForLegacyBroker()
	}
	return nil
}

func (h *Handshake) capWill() error {
	will := h.connect.Will
	if will == nil {
		return nil
	}
	maximum := byte(h.env.EffectiveLimit(h.env.Upstream.MaximumQoS, h.env.Policy.MaximumQoS))
	switch {
	case will.QoS <= maximum:
		if int(will.QoS) > h.env.Policy.MaximumQoS {
			h.env.Observe(limit.MaximumQoS)
		}
	case h.env.ViolationAnswer(h.client.Version) == policy.ViolationDowngrade:
		will.QoS = maximum
		h.altered = true
		h.env.Counters.Flows[broker].Lowered.Add(1)
	default:
		return peer.Faultf(reason.QoSNotSupported, "a will at QoS %d, above the maximum of %d", will.QoS, maximum)
	}
	return nil
}

// checkForLegacyBroker refuses what a 3.x broker cannot be given.
func (h *Handshake) checkForLegacyBroker() error {
	if h.Authenticating() {
		return peer.Faultf(reason.EnhancedAuthentication, "the broker does not speak MQTT 5")
	}
	if _, ok := h.connect.Properties.Find(codec.AuthenticationData); ok {
		return peer.Faultf(reason.ProtocolError, "Authentication Data without a method")
	}
	will := h.connect.Will
	willHasProperties := will != nil && len(will.Properties.Without(codec.WillDelay)) > 0
	if willHasProperties && h.env.Upstream.Properties == config.PropertiesReject {
		return peer.Faultf(reason.PropertiesRejected, "the will has properties")
	}
	return nil
}

// cappedKeepAlive applies max_keep_alive to an MQTT 5 client, for which 0 is the longest period of all.
func (h *Handshake) cappedKeepAlive(period uint16) uint16 {
	setting := h.env.Policy.MaxKeepAlive
	maximum := uint16(min(max(setting/time.Second, 1), math.MaxUint16))
	withinMaximum := period != 0 && period <= maximum
	if setting == 0 || !h.client.IsV5() || withinMaximum {
		return period
	}
	if h.env.Observing() {
		h.env.Observe(limit.MaxKeepAlive)
		return period
	}
	return maximum
}

// SendConnect speaks for the client, in the broker's version.
func (h *Handshake) SendConnect(t *turn.Turn) error {
	c := h.connect
	c.Version = h.broker.Version
	if h.broker.KeepAlive == 0 {
		h.broker.KeepAlive = h.cappedKeepAlive(c.KeepAlive)
	}
	c.KeepAlive = h.broker.KeepAlive
	if c.Version == codec.V5 {
		c.Properties = h.connectProperties()
	} else if err := h.translateConnect(&c); err != nil {
		return err
	}
	if c.Will != nil {
		will := *c.Will
		if err := legacy.NewTranslator(h.env, h.legacy).CarryWill(&will); err != nil {
			return err
		}
		c.Will = &will
	}
	if !h.altered && sameConnect(&c, &h.connect) {
		t.Out[broker] = append(t.Out[broker], h.raw...) // nothing has changed, so it crosses as it came
	} else {
		t.Out[broker] = c.Append(t.Out[broker])
	}
	return nil
}

// connectProperties is what an MQTT 5 broker is told. It gets no Topic Alias Maximum, as aliases end at sluice.
func (h *Handshake) connectProperties() codec.Properties {
	properties := h.connect.Properties.Without(codec.TopicAliasMaximum)
	asked := int(properties.Number(codec.ReceiveMaximum, noReceiveMaximum))
	window := h.env.EffectiveLimit(asked, h.env.Policy.ToClient.Window)
	if window != 0 && window < asked {
		return properties.Without(codec.ReceiveMaximum).WithNumber(codec.ReceiveMaximum, uint32(window))
	}
	return properties
}

// sameConnect compares every field.
func sameConnect(a, b *codec.Connect) bool {
	sameProtocol := a.Version == b.Version && a.Bridge == b.Bridge
	sameSession := a.CleanStart == b.CleanStart && bytes.Equal(a.ClientID, b.ClientID)
	sameTerms := a.KeepAlive == b.KeepAlive && bytes.Equal(a.Properties, b.Properties)
	sameUsername := a.HasUsername == b.HasUsername && bytes.Equal(a.Username, b.Username)
	samePassword := a.HasPassword == b.HasPassword && bytes.Equal(a.Password, b.Password)
	return sameProtocol && sameSession && sameTerms && sameUsername && samePassword && sameWill(a.Will, b.Will)
}

func sameWill(a, b *codec.Will) bool {
	if a == nil || b == nil {
		return a == b
	}
	sameFlags := a.QoS == b.QoS && a.Retain == b.Retain
	sameMessage := bytes.Equal(a.Topic, b.Topic) && bytes.Equal(a.Payload, b.Payload)
	return sameFlags && sameMessage && bytes.Equal(a.Properties, b.Properties)
}
