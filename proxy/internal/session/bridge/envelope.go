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
	knownFlags = flagRetain | flagExpiry | flagSender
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
	dst = append(dst, magic...)
	dst = append(dst, version, 0)
	flags := len(dst) - 1
	if e.Retain {
		dst[flags] |= flagRetain
	}
	if e.HasExpiry {
		dst[flags] |= flagExpiry
		dst = binary.BigEndian.AppendUint32(dst, e.Expiry)
		dst = binary.BigEndian.AppendUint64(dst, uint64(e.Sent))
	}
	if e.Sender != 0 {
		dst[flags] |= flagSender
		dst = binary.BigEndian.AppendUint64(dst, e.Sender)
	}
	dst = binary.BigEndian.AppendUint32(dst, uint32(len(e.Properties)))
	return append(dst, e.Properties...)
}

// LooksWrapped reports whether a reader, of any version, might take a payload for an envelope.
func LooksWrapped(payload []byte) bool { return bytes.HasPrefix(payload, []byte(magic)) }

// Open splits a stored payload into its envelope and what was sent. Both point into stored.
func Open(stored []byte) (e Envelope, payload []byte, ok bool) {
	if !LooksWrapped(stored) {
		return Envelope{}, nil, false
	}
	r := fieldReader{rest: stored[len(magic):]}
	storedVersion := r.number(1)
	flags := r.number(1)
	if storedVersion != version || flags&^knownFlags != 0 {
		return Envelope{}, nil, false
	}
	e.Retain = flags&flagRetain != 0
	e.HasExpiry = flags&flagExpiry != 0
	if e.HasExpiry {
		e.Expiry = uint32(r.number(4))
		e.Sent = int64(r.number(8))
	}
	if flags&flagSender != 0 {
		e.Sender = r.number(8)
	}
	size := r.number(4)
	if r.truncated || size > uint64(len(r.rest)) {
		return Envelope{}, nil, false
	}
	e.Properties = r.rest[:size:size]
	if e.Sent < 0 || !validForClient(e.Properties) {
		return Envelope{}, nil, false
	}
	return e, r.rest[size:], true
}

// fieldReader reads big-endian numbers. Once its bytes run out, it sets truncated and returns zeros.
type fieldReader struct {
	rest      []byte
	truncated bool
}

func (r *fieldReader) number(size int) (n uint64) {
	if r.truncated || len(r.rest) < size {
		r.truncated = true
		return 0
	}
	for _, b := range r.rest[:size] {
		n = n<<8 | uint64(b)
	}
	r.rest = r.rest[size:]
	return n
}

// validForClient reports whether a client can be sent these properties. Any publisher on the broker may have
// written them, so they must be well formed, and must lack those that sluice adds itself.
func validForClient(ps codec.Properties) bool {
	for p := range ps.All() {
		if p.ID == codec.MessageExpiry || p.ID == codec.TopicAlias || p.ID == codec.SubscriptionIdentifier {
			return false
		}
	}
	return ps.Check(codec.PUBLISH) == nil && ps.CheckText() == nil
}

// Remaining returns the seconds that the message has left. A message with an interval of 0 expires only after
// a second, so that it still reaches the subscribers that are connected.
func (e *Envelope) Remaining(now time.Time) (seconds uint32, expired bool) {
	if !e.HasExpiry || e.Sent == 0 {
		return e.Expiry, false
	}
	age := max(now.UnixMilli()-e.Sent, 0) / 1000
	seconds = uint32(max(int64(e.Expiry)-age, 0))
	expired = age >= int64(max(e.Expiry, 1))
	return seconds, expired
}
