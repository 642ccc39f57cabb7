package flights

import (
	"slices"
	"time"
)

// CrossingTime is how long after its PUBACK a message's resend may still be on the wire.
const CrossingTime = 5 * time.Second

// Recent is the last QoS 1 messages of a 3.x sender that were finished, in a ring. A nil one is empty.
type Recent struct {
	hashes [32]uint64
	times  [32]time.Duration
	ids    [32]uint16
	next   uint8
}

// Add notes a message that has just been finished.
func (r *Recent) Add(m *Identity, now time.Duration) {
	i := r.next % uint8(len(r.ids))
	r.hashes[i] = m.Hash
	r.times[i] = now
	r.ids[i] = m.ID
	r.next = i + 1
}

// Has reports whether m is a resend that crossed its PUBACK on the wire.
func (r *Recent) Has(m *Identity, now time.Duration) bool {
	if r == nil {
		return false
	}
	for i := range r.ids {
		if r.ids[i] == m.ID && r.hashes[i] == m.Hash && now-r.times[i] <= CrossingTime {
			return true
		}
	}
	return false
}

// HasID reports whether a message could be such a resend, going by its identifier alone.
func (r *Recent) HasID(id uint16) bool { return r != nil && slices.Contains(r.ids[:], id) }
