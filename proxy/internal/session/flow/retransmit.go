package flow

import (
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/notice"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/tracing"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

// crossingTime is how long after its PUBACK a message's resend may still be on the wire.
const crossingTime = 5 * time.Second

// recent is the last QoS 1 messages of a 3.x sender that were finished, in a ring.
type recent struct {
	hashes [32]uint64
	times  [32]time.Duration
	ids    [32]uint16
	next   uint8
}

func (f *Flow) noteFinished(fl *flight, now time.Duration) {
	if f.recent == nil {
		f.recent = new(recent)
	}
	r := f.recent
	i := r.next % uint8(len(r.ids))
	r.hashes[i] = fl.hash
	r.times[i] = now
	r.ids[i] = fl.id
	r.next = i + 1
}

// has reports whether m is a resend that crossed its PUBACK on the wire.
func (r *recent) has(m *identity, now time.Duration) bool {
	if r == nil {
		return false
	}
	for i := range r.ids {
		if r.ids[i] == m.id && r.hashes[i] == m.hash && now-r.times[i] <= crossingTime {
			return true
		}
	}
	return false
}

// mayRepeat reports whether a message could be a resend, going by its identifier alone.
func (f *Flow) mayRepeat(pub *codec.Publish) bool {
	isFirstTry := pub.QoS == 0 || (pub.QoS == 1 && !pub.Dup)
	if isFirstTry || f.isIdle() {
		return false
	}
	wasRecent := pub.QoS == 1 && f.recent != nil && slices.Contains(f.recent.ids[:], pub.ID)
	return wasRecent || f.flights.find(pub.ID) != nil || f.queue.find(pub.ID) != nil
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

// FilterRetransmission reports whether a QoS 1 or 2 message goes on. It marks a retransmission that the policy lets pass.
func (f *Flow) FilterRetransmission(t *turn.Turn, a *Arrival) (goesOn bool) {
	m := &a.message
	if m.qos > m.sendQoS { // or else the resend of a message that was written off would be stripped below
		f.forgetWrittenOff(t.Now, m.id)
	}
	if m.qos == 1 && !m.dup {
		return true
	}
	fl := f.flights.find(m.id)
	waiting := f.queue.find(m.id)
	repeatsFlight := fl != nil && fl.repeatedBy(&m.identity)
	repeatsHeld := waiting != nil && waiting.repeatedBy(&m.identity)
	repeatsUnfinished := repeatsFlight || repeatsHeld
	if !repeatsUnfinished {
		crossedItsAck := m.qos == 1 && f.recent.has(&m.identity, t.Now)
		if !crossedItsAck {
			return true
		}
	}
	flightIsLocal := repeatsFlight && fl.local
	finishedBySluice := flightIsLocal || m.sendQoS < 2 || m.fate != deliver
	if m.qos == 2 && finishedBySluice {
		// Sluice is this exchange's receiver, and a receiver of QoS 2 takes no copy [MQTT-4.3.3-10].
		f.countStripped()
	} else {
		f.countRetransmission()
		if !f.stripsRetransmissions() {
			if repeatsUnfinished && m.fate == deliver {
				m.fate = resend
				m.expires = 0
			}
			return true
		}
	}
	if repeatsFlight && fl.gotPubrec {
		f.acknowledge(t, codec.PUBREC, m.id, peer.CodeSuccess)
	}
	f.trace(t, tracing.Stripped, "", &m.identity, a.Publish.Topic)
	return false
}

func (f *Flow) stripsRetransmissions() bool {
	return f.limits.Retransmissions == policy.RetransmissionsStrip && !f.env.Observing()
}

// countRetransmission counts one that has just arrived: as stripped, as observed, or not at all if the policy lets it pass.
func (f *Flow) countRetransmission() {
	switch {
	case f.stripsRetransmissions():
		f.countStripped()
	case f.limits.Retransmissions == policy.RetransmissionsStrip:
		f.env.Observe(limit.Retransmission)
	}
}

func (f *Flow) countStripped() {
	f.Notify(notice.ResendStripped)
	f.tally.stripped++
	f.counters().Stripped.Add(1)
}
