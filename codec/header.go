// Package codec reads and writes MQTT 3.1, 3.1.1 and 5 packets over byte slices.
//
// Decoding copies nothing: the slices in a decoded packet point into its input and live as long as it does.
// The codec is strict about framing, flags and properties. It does not judge topics, names or
// reason codes, and it keeps no state between packets.
package codec

import (
	"errors"
	"fmt"
)

// Version is a protocol level.
type Version byte

// The versions.
const (
	V31  Version = 3
	V311 Version = 4
	V5   Version = 5
)

func (v Version) String() string {
	switch v {
	case V31:
		return "3.1"
	case V311:
		return "3.1.1"
	case V5:
		return "5"
	}
	return "unknown"
}

// Type is a control packet type.
type Type byte

// The packet types.
const (
	CONNECT Type = iota + 1
	CONNACK
	PUBLISH
	PUBACK
	PUBREC
	PUBREL
	PUBCOMP
	SUBSCRIBE
	SUBACK
	UNSUBSCRIBE
	UNSUBACK
	PINGREQ
	PINGRESP
	DISCONNECT
	AUTH
)

var typeNames = [16]string{
	"reserved type 0", "CONNECT", "CONNACK", "PUBLISH", "PUBACK", "PUBREC", "PUBREL", "PUBCOMP",
	"SUBSCRIBE", "SUBACK", "UNSUBSCRIBE", "UNSUBACK", "PINGREQ", "PINGRESP", "DISCONNECT", "AUTH",
}

func (t Type) String() string { return typeNames[t&15] }

// flags returns the fixed flags of every type but PUBLISH [MQTT-2.1.3-1].
func (t Type) flags() byte {
	if t == PUBREL || t == SUBSCRIBE || t == UNSUBSCRIBE {
		return 2
	}
	return 0
}

// Every error of this package is, or wraps, one of these.
var (
	ErrShort     = errors.New("incomplete header")
	ErrMalformed = errors.New("malformed packet")
	ErrProtocol  = errors.New("protocol error")
	ErrNotMQTT   = errors.New("not MQTT")
	ErrVersion   = errors.New("unsupported protocol version")
)

func malformed(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrMalformed, fmt.Sprintf(format, args...))
}

func violation(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrProtocol, fmt.Sprintf(format, args...))
}

// MaxRemaining is the largest Remaining Length that MQTT can express.
const MaxRemaining = 1<<28 - 1

const dupFlag = 8

// Header is a packet's fixed header.
type Header struct {
	Type      Type
	Flags     byte
	Len       int // of the header itself: 2 to 5 bytes
	Remaining int // the length of the body
}

// ReadHeader decodes the header at the start of b. It returns ErrShort if b ends inside it.
func ReadHeader(b []byte) (Header, error) {
	remaining := 0
	for i := 1; i < len(b); i++ {
		remaining |= int(b[i]&0x7F) << (7 * (i - 1))
		if b[i] < 0x80 {
			return Header{Type: Type(b[0] >> 4), Flags: b[0] & 15, Len: i + 1, Remaining: remaining}, nil
		}
		if i == 4 {
			return Header{}, malformed("Remaining Length runs past four bytes")
		}
	}
	return Header{}, ErrShort
}

// Size is the length of the whole packet.
func (h Header) Size() int { return h.Len + h.Remaining }

// PacketSize is the length of a packet with a body of this length, and its header in the shortest form.
func PacketSize(remaining int) int { return 1 + varintLen(remaining) + remaining }

// Check reports whether version v has a packet with this type and these flags.
func (h Header) Check(v Version) error {
	want := h.Type.flags()
	switch {
	case h.Type == PUBLISH:
		if h.Flags&6 == 6 {
			return malformed("PUBLISH with QoS 3")
		}
	case h.Type == 0, h.Type == AUTH && v != V5:
		return malformed("%v in MQTT %v", h.Type, v)
	case v == V31 && want != 0 && h.Flags == want|dupFlag:
		// MQTT 3.1 sets DUP on a resent PUBREL, SUBSCRIBE or UNSUBSCRIBE too.
	case h.Flags != want:
		return malformed("%v with flags %#x", h.Type, h.Flags)
	case (h.Type == PINGREQ || h.Type == PINGRESP) && h.Remaining != 0:
		return malformed("%v with a body", h.Type)
	}
	return nil
}

// Append encodes the header in its shortest form. Len is not used.
func (h Header) Append(dst []byte) []byte {
	return appendVarint(append(dst, byte(h.Type)<<4|h.Flags), h.Remaining)
}
