package session

import (
	"hash/maphash"
	"math/bits"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

// crossingTime is how long after its PUBACK a message's resend may still be on the wire.
const crossingTime = 5 * time.Second

// recent is the last QoS 1 messages of a 3.x sender that were finished.
type recent struct {
	hashes [32]uint64
	times  [32]time.Duration
	ids    [32]uint16
	next   uint8
}

func (f *flow) noteFinished(fl *flight, now time.Duration) {
	if f.recent == nil {
		f.recent = new(recent)
	}
	r := f.recent
	i := r.next % uint8(len(r.ids))
	r.hashes[i], r.times[i], r.ids[i], r.next = fl.hash, now, fl.id, i+1
}

func (r *recent) has(m *identity, now time.Duration) bool {
	for i := 0; r != nil && i < len(r.ids); i++ {
		if r.ids[i] == m.id && r.hashes[i] == m.hash && now-r.times[i] <= crossingTime {
			return true
		}
	}
	return false
}

// fingerprint is keyed, so that no sender can make two messages look alike.
func (s *Session) fingerprint(topic, payload []byte) uint64 {
	return bits.RotateLeft64(maphash.Bytes(s.commons.seed, topic), 21) + maphash.Bytes(s.commons.seed, payload)
}

// repeatedBy reports whether m is a resend of an unfinished message that has the same identifier.
func (first *identity) repeatedBy(m *identity) bool {
	if first.qos != m.qos {
		return false
	}
	if m.qos == 2 {
		return !first.released
	}
	return m.dup && m.hash == first.hash
}

// screen reports whether a QoS 1 or 2 message goes on. It marks a retransmission that the policy lets pass.
func (s *Session) screen(t *turn.Turn, f *flow, m *message) bool {
	if m.qos == 1 && !m.dup {
		return true
	}
	fl, waiting := f.flights.find(m.id), f.queue.find(m.id)
	flying := fl != nil && fl.repeatedBy(&m.identity)
	repeats := flying || waiting != nil && waiting.repeatedBy(&m.identity)
	switch {
	case !repeats && (m.qos == 2 || !f.recent.has(&m.identity, t.Now)):
		return true
	case m.qos == 2 && (flying && fl.local || m.sendQoS < 2 || m.fate != deliver):
		// Sluice is this exchange's receiver, and a receiver of QoS 2 takes no copy [MQTT-4.3.3-10].
		s.stripped(f)
	case !s.strips(f):
		if repeats && m.fate == deliver {
			m.fate, m.expires = resend, 0
		}
		return true
	}
	if flying && fl.answered {
		s.acknowledge(t, f, codec.PUBREC, m.id, codeSuccess)
	}
	return false
}

// strips reports whether the policy strips a retransmission that has just arrived, and counts it.
func (s *Session) strips(f *flow) bool {
	if f.limits.Retransmissions != policy.RetransmissionsStrip || !s.enforces(stats.Retransmission) {
		return false
	}
	s.stripped(f)
	return true
}

func (s *Session) stripped(f *flow) {
	f.tally.stripped++
	s.counters.Flows[f.to].Stripped.Add(1)
}
