package flow

import (
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow/flights"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/notice"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/tracing"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

// mayRepeat reports whether a message could be a resend, going by its identifier alone.
func (f *Flow) mayRepeat(pub *codec.Publish) bool {
	isFirstTry := pub.QoS == 0 || (pub.QoS == 1 && !pub.Dup)
	if isFirstTry || f.isIdle() {
		return false
	}
	wasRecent := pub.QoS == 1 && f.recent.HasID(pub.ID)
	return wasRecent || f.flights.Find(pub.ID) != nil || f.queue.find(pub.ID) != nil
}

// FilterRetransmission reports whether a QoS 1 or 2 message goes on. It marks a retransmission that the policy lets pass.
func (f *Flow) FilterRetransmission(t *turn.Turn, a *Arrival) (goesOn bool) {
	m := &a.message
	if m.QoS > m.sendQoS { // or else the resend of a message that was written off would be stripped below
		f.forgetWrittenOff(t.Now, m.ID)
	}
	if m.QoS == 1 && !m.Dup {
		return true
	}
	fl := f.flights.Find(m.ID)
	waiting := f.queue.find(m.ID)
	repeatsFlight := fl != nil && fl.RepeatedBy(&m.Identity)
	repeatsHeld := waiting != nil && waiting.RepeatedBy(&m.Identity)
	repeatsUnfinished := repeatsFlight || repeatsHeld
	if !repeatsUnfinished {
		crossedItsAck := m.QoS == 1 && f.recent.Has(&m.Identity, t.Now)
		if !crossedItsAck {
			return true
		}
	}
	flightIsLocal := repeatsFlight && fl.Local
	finishedBySluice := flightIsLocal || m.sendQoS < 2 || m.fate != deliver
	if m.QoS == 2 && finishedBySluice {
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
	if repeatsFlight && fl.GotPubrec {
		f.acknowledge(t, codec.PUBREC, m.ID, peer.CodeSuccess)
	}
	f.trace(t, tracing.Stripped, "", &m.Identity, a.Publish.Topic)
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
	f.tally.Stripped(f.counters())
}

// noteFinished remembers a message whose resend may cross its PUBACK.
func (f *Flow) noteFinished(fl *flights.Flight, now time.Duration) {
	if f.recent == nil {
		f.recent = new(flights.Recent)
	}
	f.recent.Add(&fl.Identity, now)
}
