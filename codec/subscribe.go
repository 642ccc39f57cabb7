package codec

import (
	"iter"
	"slices"
)

// Options is the byte that follows a filter in a SUBSCRIBE. Before MQTT 5 it is just the QoS.
type Options byte

// QoS is the highest QoS asked for.
func (o Options) QoS() byte { return byte(o & 3) }

// NoLocal says that the subscriber's own messages are not wanted.
func (o Options) NoLocal() bool { return o&4 != 0 }

// RetainAsPublished says that live messages keep their RETAIN flag.
func (o Options) RetainAsPublished() bool { return o&8 != 0 }

// RetainHandling says when retained messages are wanted: 0 always, 1 if the subscription is new, 2 never.
func (o Options) RetainHandling() byte { return byte(o >> 4 & 3) }

// Subscribe is a SUBSCRIBE or an UNSUBSCRIBE.
type Subscribe struct {
	Type       Type
	ID         uint16
	Properties Properties
	filters    []byte
}

// Decode reads the packet's body.
func (s *Subscribe) Decode(v Version, h Header, body []byte) error {
	r := reader{rest: body}
	s.Type = h.Type
	s.ID = r.uint16()
	s.Properties = r.properties(v)
	s.filters = slices.Clip(r.rest) // so that Add cannot write into the caller's buffer
	for len(r.rest) > 0 {
		_, o := s.next(&r)
		reservedBitsSet := o>>6 != 0
		switch {
		case reservedBitsSet, v != V5 && o > 2:
			return malformed("SUBSCRIBE with options %#02x", byte(o))
		case o.QoS() == 3, o.RetainHandling() == 3:
			return violation("SUBSCRIBE with options %#02x", byte(o))
		}
	}
	if err := checkID(h.Type, s.ID, r.finish(h.Type, s.Properties)); err != nil {
		return err
	}
	if len(s.filters) == 0 {
		return violation("%v without a filter", h.Type)
	}
	return nil
}

func (s *Subscribe) next(r *reader) ([]byte, Options) {
	filter := r.bytes()
	if s.Type != SUBSCRIBE {
		return filter, 0
	}
	return filter, Options(r.uint8())
}

// Filters yields each filter with its options, which are zero in an UNSUBSCRIBE.
func (s *Subscribe) Filters() iter.Seq2[[]byte, Options] {
	return func(yield func([]byte, Options) bool) {
		for r := (reader{rest: s.filters}); len(r.rest) > 0; {
			filter, options := s.next(&r)
			if !yield(filter, options) {
				return
			}
		}
	}
}

// Add appends a filter. Type must be set first.
func (s *Subscribe) Add(filter []byte, o Options) {
	s.filters = appendBytes(s.filters, filter)
	if s.Type == SUBSCRIBE {
		s.filters = append(s.filters, byte(o))
	}
}

// Append encodes the packet. Before MQTT 5 it leaves out the properties; the options are the caller's to fit.
func (s *Subscribe) Append(dst []byte, v Version) []byte {
	return appendList(dst, v, s.Type, s.ID, s.Properties, s.filters)
}

// Suback is a SUBACK or an UNSUBACK.
type Suback struct {
	Type       Type
	ID         uint16
	Properties Properties
	Codes      []byte // one for each filter; an UNSUBACK has none before MQTT 5
}

// Decode reads the packet's body.
func (s *Suback) Decode(v Version, h Header, body []byte) error {
	r := reader{rest: body}
	*s = Suback{Type: h.Type}
	s.ID = r.uint16()
	s.Properties = r.properties(v)
	if s.hasCodes(v) {
		s.Codes = r.take(max(len(r.rest), 1)) // asking for at least one makes a packet without codes malformed
	}
	return checkID(h.Type, s.ID, r.finish(h.Type, s.Properties))
}

func (s *Suback) hasCodes(v Version) bool { return v == V5 || s.Type == SUBACK }

// Append encodes the packet, leaving out what version v lacks.
func (s *Suback) Append(dst []byte, v Version) []byte {
	if !s.hasCodes(v) {
		return appendList(dst, v, s.Type, s.ID, nil, nil)
	}
	return appendList(dst, v, s.Type, s.ID, s.Properties, s.Codes)
}

func appendList(dst []byte, v Version, t Type, id uint16, p Properties, list []byte) []byte {
	dst = Header{Type: t, Flags: t.flags(), Remaining: 2 + propertiesLen(v, p) + len(list)}.Append(dst)
	dst = appendUint16(dst, id)
	dst = appendProperties(dst, v, p)
	return append(dst, list...)
}
