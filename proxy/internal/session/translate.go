package session

import (
	"math"
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/bridge"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// translator applies the upstream's properties setting, and the client's subscription options, to messages and wills.
type translator struct {
	env        *environment
	legacy     *legacy // may be nil
	brokerIsV5 bool
}

func (s *Session) translator() translator {
	return translator{env: &s.environment, legacy: s.legacy, brokerIsV5: s.peers[broker].isV5()}
}

// carryProperties fits a message for the broker.
func (tr translator) carryProperties(now time.Duration, a *arrival) error {
	pub := &a.publish
	switch tr.env.upstream.Properties {
	case config.PropertiesDrop:
		tr.env.droppedProperties(codec.PUBLISH)
	case config.PropertiesReject:
		a.reject(stats.HasProperties)
	case config.PropertiesEnvelope:
		e := bridge.Envelope{Retain: pub.Retain}
		if tr.legacy.hasFilterOptions() && tr.legacy.filters.Match(pub.Topic, bridge.Message{}).AnyNoLocal {
			e.Sender = tr.legacy.sender
		}
		wrapped, err := tr.wrap(codec.PUBLISH, e, pub.Properties, pub.Payload, tr.env.wall(now).UnixMilli())
		if wrapped != nil {
			pub.Payload = wrapped
			a.changed = true
		}
		return err
	}
	return nil
}

// carryWill fits a will for the broker.
func (tr translator) carryWill(will *codec.Will) error {
	properties := without(will.Properties, codec.WillDelay)
	switch {
	case tr.env.usesEnvelope():
		wrapped, err := tr.wrap(codec.CONNECT, bridge.Envelope{Retain: will.Retain}, properties, will.Payload, 0)
		if len(wrapped) > math.MaxUint16 {
			return faultf(reason.PacketTooLarge, "the will is over 65,535 bytes with its envelope")
		}
		if wrapped != nil {
			will.Payload = wrapped
		}
		return err
	case tr.legacy != nil && len(properties) > 0:
		tr.env.droppedProperties(codec.CONNECT)
	}
	return nil
}

// wrap returns the payload inside an envelope, or nil if it needs none.
func (tr translator) wrap(in codec.Type, e bridge.Envelope, properties codec.Properties, payload []byte, sent int64) ([]byte, error) {
	if tr.brokerIsV5 { // it carries all of this itself
		properties = nil
		e = bridge.Envelope{}
	}
	if e.Retain && len(payload) == 0 { // this deletes the retained message, but only while it is empty
		if len(properties) > 0 {
			tr.env.droppedProperties(in)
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
		properties = without(properties, codec.MessageExpiry)
	}
	e.Properties = properties
	wrapped := e.Append(make([]byte, 0, 32+len(properties)+len(payload)))
	return append(wrapped, payload...), nil
}

// restoreProperties gives a message from the broker what its envelope and the client's filters say.
func (tr translator) restoreProperties(now time.Duration, a *arrival) {
	pub := &a.publish
	var e bridge.Envelope
	if tr.env.usesEnvelope() {
		e = tr.unwrap(now, a)
	}
	if tr.legacy != nil && pub.Retain {
		tr.legacy.retainedAt = now
		declined := tr.legacy.filters.SkipsRetained(pub.Topic, a.dup)
		if declined {
			a.skip(stats.RetainHandling)
			return
		}
	}
	if !tr.legacy.hasFilterOptions() {
		return
	}
	own := e.Sender == tr.legacy.sender
	matched := tr.legacy.filters.Match(pub.Topic, bridge.Message{Own: own, Retained: pub.Retain})
	if own && matched.AllNoLocal {
		a.skip(stats.NoLocal)
	}
	if e.Retain && matched.RetainAsPublished {
		pub.Retain = true
	}
	for _, id := range matched.IDs {
		pub.Properties = pub.Properties.WithNumber(codec.SubscriptionIdentifier, id)
	}
}

// unwrap takes a message out of its envelope. One that cannot be read stays as it is.
func (tr translator) unwrap(now time.Duration, a *arrival) bridge.Envelope {
	pub := &a.publish
	e, payload, ok := bridge.Open(pub.Payload)
	if !ok {
		return bridge.Envelope{}
	}
	properties := slices.Concat(pub.Properties, e.Properties)
	left, expired := e.Remaining(tr.env.wall(now))
	if e.HasExpiry {
		properties = properties.WithNumber(codec.MessageExpiry, left)
	}
	if len(pub.Properties) > 0 && properties.Check(codec.PUBLISH) != nil {
		return bridge.Envelope{} // an MQTT 5 broker's own properties contradict it
	}
	pub.Properties = properties
	pub.Payload = payload
	a.changed = true
	switch {
	case !e.HasExpiry, e.Sent == 0:
	case a.qos == 2 && a.dup: // the client may have had the first copy [MQTT-4.3.3-7]
	case expired:
		a.skip(stats.Expired)
	default:
		a.expires = now + max(seconds(left), 1)
	}
	return e
}

// translateDisconnect returns what a 3.x broker is sent for an MQTT 5 client's DISCONNECT, which may be nothing.
func (tr translator) translateDisconnect(disconnect *codec.Notice) ([]byte, error) {
	expiry := disconnect.Properties.Number(codec.SessionExpiry, tr.legacy.expiry)
	if tr.legacy.expiry == 0 && expiry != 0 {
		return nil, faultf(reason.ProtocolError, "DISCONNECT sets a Session Expiry Interval after a CONNECT without one")
	}
	if len(without(disconnect.Properties, codec.SessionExpiry)) > 0 {
		tr.env.droppedProperties(codec.DISCONNECT)
	}
	tr.legacy.expiry = expiry
	if disconnect.Code != codeSuccess {
		return nil, nil // only a normal disconnection discards the will [MQTT-3.14.4-3]
	}
	return []byte(disconnectPacket), nil
}
