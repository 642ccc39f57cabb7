package backpressure

import (
	"bytes"
	"hash/maphash"
	"math/bits"
)

// KnownPayload is how much of a payload tells a message from another. The rest of a large one need not have arrived.
const KnownPayload = 512

// Content is a message as the broker has it. The bytes are borrowed for the length of a call.
type Content struct {
	Topic []byte
	// Payload has all of it, or at least the first KnownPayload of its PayloadSize bytes.
	Payload     []byte
	PayloadSize int
}

// Message is a message on its way to the broker.
type Message struct {
	Content
	ID  uint16
	QoS byte
	// Repeats says that it is a resend of one that is in flight, so that no subscriber is owed it again.
	Repeats bool
	// MayHaveArrived says that it is QoS 2 with DUP. The broker does not pass it on if it has it from an earlier connection.
	MayHaveArrived bool
}

// fingerprint is the same on either side of the broker.
func (h *Hub) fingerprint(c *Content) (whole, ofTopic uint64) {
	ofTopic = h.topicHash(c.Topic)
	known := c.Payload[:min(len(c.Payload), KnownPayload)]
	return bits.RotateLeft64(ofTopic, 21) + maphash.Bytes(h.seed, known) + uint64(c.PayloadSize), ofTopic
}

// topicHash takes a dot for a slash, as RabbitMQ delivers "a.b" as "a/b".
func (h *Hub) topicHash(name []byte) uint64 {
	if bytes.IndexByte(name, '.') < 0 {
		return maphash.Bytes(h.seed, name)
	}
	var hash maphash.Hash
	hash.SetSeed(h.seed)
	for _, c := range name {
		if c == '.' {
			c = '/'
		}
		_ = hash.WriteByte(c) // it never fails
	}
	return hash.Sum64()
}
