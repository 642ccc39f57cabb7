package session

import (
	"math"
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/proxy/internal/bridge"
	"github.com/mqtt-sluice/sluice/proxy/internal/ledger"
	"github.com/mqtt-sluice/sluice/proxy/internal/reason"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

const neverExpires = math.MaxUint32

// legacy is what sluice keeps for an MQTT 5 client, because its 3.x broker cannot.
type legacy struct {
	filters    bridge.Filters
	sender     uint64
	expiry     uint32 // the Session Expiry Interval
	willDelay  uint32
	persistent bool // the broker keeps the session after the close
	changed    bool // since the record was written
}

func (s *Session) keepsRecords() bool { return s.upstream.Sessions != config.SessionsBroker }

// remember writes the session's record. Only a session that the broker would keep too long gets an end.
func (s *Session) remember(now time.Duration) {
	r, l := ledger.Record{}, s.legacy
	if l != nil {
		l.changed = false
	}
	if !s.keepsRecords() {
		return
	}
	if l != nil && l.persistent {
		r.Timed, r.Interval, r.Subscriptions = true, l.expiry, l.filters.All()
		if (s.peers[client].gone || s.phase == closed) && l.expiry != neverExpires {
			r.End = s.wall(now).Add(seconds(l.expiry))
		}
	}
	s.host.Remember(r)
}

func (s *Session) droppedProperties(in codec.Type) {
	s.counters.PropertiesDropped.Add(1)
	if !s.droppedNoted {
		s.droppedNoted = true
		s.host.DroppedProperties(in)
	}
}

// carryProperties applies the upstream's properties setting to a message for the broker.
func (s *Session) carryProperties(now time.Duration, a *arrival) error {
	pub := &a.publish
	switch s.upstream.Properties {
	case config.PropertiesDrop:
		s.droppedProperties(codec.PUBLISH)
	case config.PropertiesReject:
		a.fate, a.drop = reject, stats.HasProperties
	case config.PropertiesEnvelope:
		e := bridge.Envelope{Retain: pub.Retain}
		if l := s.legacy; l != nil && l.filters.Active() && l.filters.Match(pub.Topic, false).AnyNoLocal {
			e.Sender = l.sender
		}
		wrapped, err := s.wrap(codec.PUBLISH, e, pub.Properties, pub.Payload, s.wall(now).UnixMilli())
		if wrapped != nil {
			pub.Payload, a.changed = wrapped, true
		}
		return err
	}
	return nil
}

// carryWill applies the upstream's properties setting to a will.
func (s *Session) carryWill(will *codec.Will) error {
	properties := codec.Properties(nil).WithAll(will.Properties, codec.WillDelay)
	switch {
	case s.upstream.Properties == config.PropertiesEnvelope:
		wrapped, err := s.wrap(codec.CONNECT, bridge.Envelope{Retain: will.Retain}, properties, will.Payload, 0)
		if len(wrapped) > math.MaxUint16 {
			return faultf(reason.PacketTooLarge, "the will is over 65,535 bytes with its envelope")
		}
		if wrapped != nil {
			will.Payload = wrapped
		}
		return err
	case s.legacy != nil && len(properties) > 0:
		s.droppedProperties(codec.CONNECT)
	}
	return nil
}

// wrap returns the payload inside an envelope, or nil if it needs none.
func (s *Session) wrap(in codec.Type, e bridge.Envelope, properties codec.Properties, payload []byte, sent int64) ([]byte, error) {
	if s.peers[broker].version == codec.V5 {
		properties, e = nil, bridge.Envelope{} // the broker carries them itself
	}
	if e.Retain && len(payload) == 0 { // this deletes the retained message, but only while it is empty
		if len(properties) > 0 {
			s.droppedProperties(in)
		}
		return nil, nil
	}
	if len(properties) == 0 && !e.Retain && e.Sender == 0 && !bridge.LooksWrapped(payload) {
		return nil, nil
	}
	if err := properties.CheckText(); err != nil { // no broker will judge them
		return nil, err
	}
	if expiry, ok := properties.Find(codec.MessageExpiry); ok {
		e.HasExpiry, e.Expiry, e.Sent = true, expiry.Number, sent
		properties = codec.Properties(nil).WithAll(properties, codec.MessageExpiry)
	}
	e.Properties = properties
	return append(e.Append(make([]byte, 0, 32+len(properties)+len(payload))), payload...), nil
}

// restoreProperties gives a message from the broker what its envelope and the client's filters say.
func (s *Session) restoreProperties(now time.Duration, a *arrival) {
	pub := &a.publish
	var e bridge.Envelope
	if s.upstream.Properties == config.PropertiesEnvelope {
		e = s.unwrap(now, a)
	}
	l := s.legacy
	if l == nil || !l.filters.Active() {
		return
	}
	matched := l.filters.Match(pub.Topic, e.Sender == l.sender)
	switch {
	case pub.Retain && matched.SkipRetained:
		a.fate, a.drop = skip, stats.RetainHandling
	case matched.AllNoLocal && e.Sender == l.sender:
		a.fate, a.drop = skip, stats.NoLocal
	}
	pub.Retain = pub.Retain || e.Retain && matched.RetainAsPublished
	for _, id := range matched.IDs {
		pub.Properties = pub.Properties.WithNumber(codec.SubscriptionIdentifier, id)
	}
}

// unwrap takes a message out of its envelope. One that cannot be read stays as it is.
func (s *Session) unwrap(now time.Duration, a *arrival) bridge.Envelope {
	pub := &a.publish
	e, payload, ok := bridge.Open(pub.Payload)
	if !ok {
		return bridge.Envelope{}
	}
	properties := slices.Concat(pub.Properties, e.Properties)
	left, expired := e.Remaining(s.wall(now))
	if e.HasExpiry {
		properties = properties.WithNumber(codec.MessageExpiry, left)
	}
	if len(pub.Properties) > 0 && properties.Check(codec.PUBLISH) != nil {
		return bridge.Envelope{} // an MQTT 5 broker's own properties contradict it
	}
	pub.Properties, pub.Payload, a.changed = properties, payload, true
	switch {
	case !e.HasExpiry, e.Sent == 0, a.qos == 2 && a.dup: // the client may have had the first copy [MQTT-4.3.3-7]
	case expired:
		a.fate, a.drop = skip, stats.Expired
	default:
		a.expires = now + max(seconds(left), 1)
	}
	return e
}
