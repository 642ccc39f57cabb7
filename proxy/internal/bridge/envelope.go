// Package bridge holds what MQTT 5 needs and a 3.x broker lacks: the envelope, a connection's
// filter table and topic aliases. It knows nothing of connections, and reads no clock.
package bridge

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
)

// The format is described in docs/envelope.md. Brokers keep envelopes for years: version 1 never changes.
const (
	magic   = "\xf5SLU" // no UTF-8 text starts with 0xF5
	version = 1

	flagRetain = 0x01
	flagExpiry = 0x02
	flagSender = 0x04
)

// Envelope is what travels before a payload, through a broker that cannot carry it otherwise.
type Envelope struct {
	Properties codec.Properties // without the Message Expiry Interval
	HasExpiry  bool
	Expiry     uint32 // seconds
	Sent       int64  // Unix milliseconds; zero where the expiry is not counted down
	Retain     bool
	Sender     uint64 // a SenderID, or zero
}

// SenderID stands for a client identifier in an envelope. It is never zero.
func SenderID(clientID string) uint64 {
	sum := sha256.Sum256([]byte(clientID))
	return max(binary.BigEndian.Uint64(sum[:]), 1)
}

// Append encodes the envelope. The payload follows it.
func (e *Envelope) Append(dst []byte) []byte {
	dst = append(append(dst, magic...), version, 0)
	flags := len(dst) - 1
	if e.Retain {
		dst[flags] |= flagRetain
	}
	if e.HasExpiry {
		dst[flags] |= flagExpiry
		dst = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(dst, e.Expiry), uint64(e.Sent))
	}
	if e.Sender != 0 {
		dst[flags] |= flagSender
		dst = binary.BigEndian.AppendUint64(dst, e.Sender)
	}
	return append(binary.BigEndian.AppendUint32(dst, uint32(len(e.Properties))), e.Properties...)
}

// LooksWrapped reports whether a reader, of any version, might take a payload for an envelope.
func LooksWrapped(payload []byte) bool { return bytes.HasPrefix(payload, []byte(magic)) }

// Open splits a stored payload into its envelope and what was sent. Both point into stored.
func Open(stored []byte) (e Envelope, payload []byte, ok bool) {
	if !LooksWrapped(stored) {
		return Envelope{}, nil, false
	}
	rest, short := stored[len(magic):], false
	number := func(size int) (n uint64) {
		if short = short || len(rest) < size; short {
			return 0
		}
		for _, b := range rest[:size] {
			n = n<<8 | uint64(b)
		}
		rest = rest[size:]
		return n
	}
	v, flags := number(1), number(1)
	if e.Retain, e.HasExpiry = flags&flagRetain != 0, flags&flagExpiry != 0; e.HasExpiry {
		e.Expiry, e.Sent = uint32(number(4)), int64(number(8))
	}
	if flags&flagSender != 0 {
		e.Sender = number(8)
	}
	size := number(4)
	if short || v != version || flags > flagRetain|flagExpiry|flagSender || e.Sent < 0 || size > uint64(len(rest)) ||
		!carriable(rest[:size]) {
		return Envelope{}, nil, false
	}
	e.Properties = rest[:size:size]
	return e, rest[size:], true
}

// carriable reports whether a client can be sent these properties. Anybody may have written them.
func carriable(ps codec.Properties) bool {
	for p := range ps.All() {
		if p.ID == codec.MessageExpiry || p.ID == codec.TopicAlias || p.ID == codec.SubscriptionIdentifier {
			return false
		}
	}
	return ps.Check(codec.PUBLISH) == nil && ps.CheckText() == nil
}

// Remaining returns the seconds that the message has left. An interval of 0 still reaches those who are listening.
func (e *Envelope) Remaining(now time.Time) (seconds uint32, expired bool) {
	if !e.HasExpiry || e.Sent == 0 {
		return e.Expiry, false
	}
	age := max(now.UnixMilli()-e.Sent, 0) / 1000
	return uint32(max(int64(e.Expiry)-age, 0)), age >= int64(max(e.Expiry, 1))
}
