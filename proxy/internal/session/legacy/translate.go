package legacy

import (
	"math"
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/bridge"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/environment"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// Translator applies the upstream's properties setting, and the client's subscription options, to messages and wills.
// An envelope is also opened for a client that needs no Client, and guarded on an MQTT 5 broker.
type Translator struct {
	env    *environment.Environment
	client *Client
}

// NewTranslator returns a connection's translator. client may be nil.
func NewTranslator(env *environment.Environment, client *Client) Translator {
	return Translator{env: env, client: client}
}

// CarryProperties fits a message for the broker.
func (tr Translator) CarryProperties(now time.Duration, a *flow.Arrival) error {
	pub := &a.Publish
	switch tr.env.Upstream.Properties {
	case config.PropertiesDrop:
		tr.env.DroppedProperties(codec.PUBLISH)
	case config.PropertiesReject:
		a.Reject(stats.HasProperties)
	case config.PropertiesEnvelope:
		e := bridge.Envelope{Retain: pub.Retain}
		if tr.client.hasFilterOptions() && tr.client.filters.Match(pub.Topic, bridge.Message{}).AnyNoLocal {
			e.Sender = tr.client.sender
		}
		wrapped, err := tr.wrap(codec.PUBLISH, e, pub.Properties, pub.Payload, tr.env.Wall(now).UnixMilli())
		if wrapped != nil {
			pub.Payload = wrapped
			a.Change()
		}
		return err
	}
	return nil
}

// CarryWill fits a will for the broker.
func (tr Translator) CarryWill(will *codec.Will) error {
	properties := will.Properties.Without(codec.WillDelay)
	switch {
	case tr.env.UsesEnvelope():
		wrapped, err := tr.wrap(codec.CONNECT, bridge.Envelope{Retain: will.Retain}, properties, will.Payload, 0)
		if len(wrapped) > math.MaxUint16 {
			return peer.Faultf(reason.PacketTooLarge, "the will is over 65,535 bytes with its envelope")
		}
		if wrapped != nil {
			will.Payload = wrapped
		}
		return err
	case tr.client != nil && len(properties) > 0:
		tr.env.DroppedProperties(codec.CONNECT)
	}
	return nil
}

// wrap returns the payload inside an envelope, or nil if it needs none.
func (tr Translator) wrap(in codec.Type, e bridge.Envelope, properties codec.Properties, payload []byte, sent int64) ([]byte, error) {
	if tr.env.Peers[turn.Broker].IsV5() { // it carries all of this itself
		properties = nil
		e = bridge.Envelope{}
	}
	if e.Retain && len(payload) == 0 { // this deletes the retained message, but only while it is empty
		if len(properties) > 0 {
			tr.env.DroppedProperties(in)
		}
		return nil, nil
	}
	nothingToCarry := len(properties) == 0 && !e.Retain && e.Sender == 0
	if nothingToCarry && !bridge.LooksWrapped(payload) {
		return nil, nil
	}
	if err := properties.CheckText(); err != nil { // no broker will judge them
		return nil, err
	}
	if expiry, ok := properties.Find(codec.MessageExpiry); ok {
		e.HasExpiry = true
		e.Expiry = expiry.Number
		e.Sent = sent
		properties = properties.Without(codec.MessageExpiry)
	}
	e.Properties = properties
	wrapped := e.Append(make([]byte, 0, 32+len(properties)+len(payload)))
	return append(wrapped, payload...), nil
}

// RestoreProperties gives a message from the broker what its envelope and the client's filters say.
func (tr Translator) RestoreProperties(now time.Duration, a *flow.Arrival) {
	pub := &a.Publish
	var e bridge.Envelope
	if tr.env.UsesEnvelope() {
		e = tr.unwrap(now, a)
	}
	if tr.client != nil && pub.Retain {
		tr.client.retainedAt = now
		declined := tr.client.filters.SkipsRetained(pub.Topic, a.Dup())
		if declined {
			a.Skip(stats.RetainHandling)
			return
		}
	}
	if !tr.client.hasFilterOptions() {
		return
	}
	own := e.Sender == tr.client.sender
	matched := tr.client.filters.Match(pub.Topic, bridge.Message{Own: own, Retained: pub.Retain})
	if own && matched.AllNoLocal {
		a.Skip(stats.NoLocal)
	}
	if e.Retain && matched.RetainAsPublished {
		pub.Retain = true
	}
	for _, id := range matched.IDs {
		pub.Properties = pub.Properties.WithNumber(codec.SubscriptionIdentifier, id)
	}
}

// unwrap takes a message out of its envelope. One that cannot be read stays as it is.
func (tr Translator) unwrap(now time.Duration, a *flow.Arrival) bridge.Envelope {
	pub := &a.Publish
	e, payload, ok := bridge.Open(pub.Payload)
	if !ok {
		return bridge.Envelope{}
	}
	properties := slices.Concat(pub.Properties, e.Properties)
	left, expired := e.Remaining(tr.env.Wall(now))
	if e.HasExpiry {
		properties = properties.WithNumber(codec.MessageExpiry, left)
	}
	if len(pub.Properties) > 0 && properties.Check(codec.PUBLISH) != nil {
		return bridge.Envelope{} // an MQTT 5 broker's own properties contradict it
	}
	pub.Properties = properties
	pub.Payload = payload
	a.Change()
	switch {
	case !e.HasExpiry, e.Sent == 0:
	case a.QoS() == 2 && a.Dup(): // the client may have had the first copy [MQTT-4.3.3-7]
	case expired:
		a.Skip(stats.Expired)
	default:
		a.ExpireAt(now + max(peer.Seconds(left), 1))
	}
	return e
}
