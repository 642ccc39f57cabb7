package codec

import (
	"bytes"
	"encoding/binary"
	"iter"
	"slices"
	"unicode/utf8"
)

// PropertyID identifies an MQTT 5 property.
type PropertyID byte

// The properties.
const (
	PayloadFormat                    PropertyID = 0x01
	MessageExpiry                    PropertyID = 0x02
	ContentType                      PropertyID = 0x03
	ResponseTopic                    PropertyID = 0x08
	CorrelationData                  PropertyID = 0x09
	SubscriptionIdentifier           PropertyID = 0x0B
	SessionExpiry                    PropertyID = 0x11
	AssignedClientID                 PropertyID = 0x12
	ServerKeepAlive                  PropertyID = 0x13
	AuthenticationMethod             PropertyID = 0x15
	AuthenticationData               PropertyID = 0x16
	RequestProblemInformation        PropertyID = 0x17
	WillDelay                        PropertyID = 0x18
	RequestResponseInformation       PropertyID = 0x19
	ResponseInformation              PropertyID = 0x1A
	ServerReference                  PropertyID = 0x1C
	ReasonString                     PropertyID = 0x1F
	ReceiveMaximum                   PropertyID = 0x21
	TopicAliasMaximum                PropertyID = 0x22
	TopicAlias                       PropertyID = 0x23
	MaximumQoS                       PropertyID = 0x24
	RetainAvailable                  PropertyID = 0x25
	UserProperty                     PropertyID = 0x26
	MaximumPacketSize                PropertyID = 0x27
	WildcardSubscriptionAvailable    PropertyID = 0x28
	SubscriptionIdentifiersAvailable PropertyID = 0x29
	SharedSubscriptionAvailable      PropertyID = 0x2A
)

type kind uint8

const (
	kindUnknown kind = iota
	kindFlag
	kindUint16
	kindUint32
	kindVarint
	kindText
	kindBinary
	kindPair
)

// A property's places are the packet types that may carry it, one bit for each. The unused type 0 stands for a will.
const (
	willPlace Type = 0

	inMessage   = 1<<PUBLISH | 1<<willPlace
	inHandshake = 1<<CONNECT | 1<<CONNACK
	inResponses = 1<<CONNACK | 1<<PUBACK | 1<<PUBREC | 1<<PUBREL | 1<<PUBCOMP | 1<<SUBACK | 1<<UNSUBACK |
		1<<DISCONNECT | 1<<AUTH
)

var propertyRules = [256]struct {
	kind    kind
	nonZero bool
	places  uint16
}{
	PayloadFormat:                    {kindFlag, false, inMessage},
	MessageExpiry:                    {kindUint32, false, inMessage},
	ContentType:                      {kindText, false, inMessage},
	ResponseTopic:                    {kindText, false, inMessage},
	CorrelationData:                  {kindBinary, false, inMessage},
	SubscriptionIdentifier:           {kindVarint, true, 1<<PUBLISH | 1<<SUBSCRIBE},
	SessionExpiry:                    {kindUint32, false, inHandshake | 1<<DISCONNECT},
	AssignedClientID:                 {kindText, false, 1 << CONNACK},
	ServerKeepAlive:                  {kindUint16, false, 1 << CONNACK},
	AuthenticationMethod:             {kindText, false, inHandshake | 1<<AUTH},
	AuthenticationData:               {kindBinary, false, inHandshake | 1<<AUTH},
	RequestProblemInformation:        {kindFlag, false, 1 << CONNECT},
	WillDelay:                        {kindUint32, false, 1 << willPlace},
	RequestResponseInformation:       {kindFlag, false, 1 << CONNECT},
	ResponseInformation:              {kindText, false, 1 << CONNACK},
	ServerReference:                  {kindText, false, 1<<CONNACK | 1<<DISCONNECT},
	ReasonString:                     {kindText, false, inResponses},
	ReceiveMaximum:                   {kindUint16, true, inHandshake},
	TopicAliasMaximum:                {kindUint16, false, inHandshake},
	TopicAlias:                       {kindUint16, false, 1 << PUBLISH}, // 0 has its own reason code
	MaximumQoS:                       {kindFlag, false, 1 << CONNACK},
	RetainAvailable:                  {kindFlag, false, 1 << CONNACK},
	UserProperty:                     {kindPair, false, inMessage | inHandshake | inResponses | 1<<SUBSCRIBE | 1<<UNSUBSCRIBE},
	MaximumPacketSize:                {kindUint32, true, inHandshake},
	WildcardSubscriptionAvailable:    {kindFlag, false, 1 << CONNACK},
	SubscriptionIdentifiersAvailable: {kindFlag, false, 1 << CONNACK},
	SharedSubscriptionAvailable:      {kindFlag, false, 1 << CONNACK},
}

// Properties is a run of encoded properties, without the length that precedes it in a packet.
// The With methods append to it, as the built-in append does.
type Properties []byte

// Property is one decoded property.
type Property struct {
	ID     PropertyID
	Number uint32 // the value of a numeric property
	Name   []byte // of a User Property
	Data   []byte // the value of any other
	raw    []byte
}

func (r *reader) property() Property {
	start := r.rest
	p := Property{ID: PropertyID(r.uint8())}
	switch propertyRules[p.ID].kind {
	case kindFlag:
		p.Number = uint32(r.uint8())
	case kindUint16:
		p.Number = uint32(r.uint16())
	case kindUint32:
		high := r.uint16()
		low := r.uint16()
		p.Number = uint32(high)<<16 | uint32(low)
	case kindVarint:
		p.Number = uint32(r.varint())
	case kindPair:
		p.Name = r.bytes()
		p.Data = r.bytes()
	case kindText, kindBinary:
		p.Data = r.bytes()
	case kindUnknown: // its length is unknown too, so nothing after it can be read
		r.fail()
	}
	p.raw = start[:len(start)-len(r.rest)]
	return p
}

// All yields the properties in order, up to the first that cannot be read.
func (ps Properties) All() iter.Seq[Property] {
	return func(yield func(Property) bool) {
		for r := (reader{rest: ps}); len(r.rest) > 0; {
			p := r.property()
			if r.short {
				return
			}
			if !yield(p) {
				return
			}
		}
	}
}

// Find returns the first property with the identifier.
func (ps Properties) Find(id PropertyID) (Property, bool) {
	for p := range ps.All() {
		if p.ID == id {
			return p, true
		}
	}
	return Property{}, false
}

// Number returns a numeric property's value, or absent if there is none.
func (ps Properties) Number(id PropertyID, absent uint32) uint32 {
	if p, ok := ps.Find(id); ok {
		return p.Number
	}
	return absent
}

// Check reports whether the properties can be read and may stand in a packet of type t.
func (ps Properties) Check(t Type) error {
	var seen uint64
	for r := (reader{rest: ps}); len(r.rest) > 0; {
		p := r.property()
		rule := propertyRules[p.ID]
		repeatable := p.ID == UserProperty || (p.ID == SubscriptionIdentifier && t == PUBLISH)
		switch {
		case rule.places&(1<<t) == 0:
			return malformed("property %#02x does not belong here", byte(p.ID))
		case r.short:
			return malformed("property %#02x is cut short", byte(p.ID))
		case seen&(1<<p.ID) != 0 && !repeatable:
			return violation("property %#02x appears twice", byte(p.ID))
		case rule.nonZero && p.Number == 0, rule.kind == kindFlag && p.Number > 1:
			return violation("property %#02x may not be %d", byte(p.ID), p.Number)
		}
		seen |= 1 << p.ID
	}
	return nil
}

// CheckText reports whether every string is UTF-8 without U+0000 [MQTT-1.5.4-1, MQTT-1.5.4-2],
// and a Response Topic is a topic name [MQTT-3.3.2-14]. Decoding leaves this to the caller.
func (ps Properties) CheckText() error {
	valid := func(b []byte) bool { return utf8.Valid(b) && bytes.IndexByte(b, 0) < 0 }
	for p := range ps.All() {
		switch {
		case propertyRules[p.ID].kind != kindBinary && (!valid(p.Name) || !valid(p.Data)):
			return malformed("property %#02x is not valid text", byte(p.ID))
		case p.ID == ResponseTopic && (len(p.Data) == 0 || bytes.ContainsAny(p.Data, "+#")):
			return violation("the Response Topic is empty or has a wildcard")
		}
	}
	return nil
}

// WithNumber appends a numeric property.
func (ps Properties) WithNumber(id PropertyID, n uint32) Properties {
	ps = append(ps, byte(id))
	switch propertyRules[id].kind {
	case kindFlag:
		return append(ps, byte(n))
	case kindUint16:
		return appendUint16(ps, uint16(n))
	case kindVarint:
		return appendVarint(ps, int(n))
	}
	return binary.BigEndian.AppendUint32(ps, n)
}

// WithData appends a string or binary property of at most 65,535 bytes.
func (ps Properties) WithData(id PropertyID, data []byte) Properties {
	return appendBytes(append(ps, byte(id)), data)
}

// WithUser appends a User Property.
func (ps Properties) WithUser(name, value []byte) Properties {
	return appendBytes(ps.WithData(UserProperty, name), value)
}

// Without returns a copy that lacks the properties named.
func (ps Properties) Without(ids ...PropertyID) Properties {
	return Properties(nil).WithAll(ps, ids...)
}

// WithAll appends the properties of from, in order, except those named.
func (ps Properties) WithAll(from Properties, except ...PropertyID) Properties {
	for p := range from.All() {
		if !slices.Contains(except, p.ID) {
			ps = append(ps, p.raw...)
		}
	}
	return ps
}
