package environment

import (
	"hash/maphash"
	"math/bits"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/session/memory"
)

// Server is what the environments of a server's sessions have in common.
type Server struct {
	// Epoch is the moment from which turns count time.
	Epoch time.Time
	// Memory is memory_limit.
	Memory *memory.Pool

	seed maphash.Seed
}

// NewServer returns the state for one server.
func NewServer(epoch time.Time, memoryLimit int64) Server {
	return Server{Epoch: epoch, Memory: memory.NewPool(memoryLimit), seed: maphash.MakeSeed()}
}

// Wall turns a turn's time into the time of day.
func (e *Environment) Wall(now time.Duration) time.Time { return e.Server.Epoch.Add(now) }

// Fingerprint is keyed, so that no sender can make two messages look alike.
func (e *Environment) Fingerprint(topic, payload []byte) uint64 {
	return e.topicHash(topic) + maphash.Bytes(e.Server.seed, payload)
}

// BeginFingerprint is for a payload that comes in pieces. The message's fingerprint is topicHash plus the sum of payload.
func (e *Environment) BeginFingerprint(topic []byte, payload *maphash.Hash) (topicHash uint64) {
	payload.SetSeed(e.Server.seed)
	return e.topicHash(topic)
}

func (e *Environment) topicHash(topic []byte) uint64 {
	return bits.RotateLeft64(maphash.Bytes(e.Server.seed, topic), 21)
}
