package flow

import (
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow/flights"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/tracing"
)

// A receiver must acknowledge in the order of arrival [MQTT-4.6.0-2], and to a sender sluice is the receiver.
// So its own answer to a message that it skips or rejects waits among the flights, behind those that came earlier.

// answerUnsent counts a message that is skipped or rejected, and answers it in its turn.
func (f *Flow) answerUnsent(t *turn.Turn, m *message) {
	rejected := m.fate == reject && m.QoS > 0
	if rejected {
		f.counters().Rejected.Add(1)
		f.trace(t, tracing.Rejected, "", &m.Identity, nil)
	} else {
		f.drop(t, m, m.drop)
	}
	if m.QoS == 0 {
		return
	}
	fl := f.flights.Add(&m.Identity, m.size)
	fl.Local = true
	fl.OwnAck = true
	fl.Unsent = true
	fl.Rejected = rejected
	f.flights.StartAckTimer(fl, t.Now)
	f.ownAcks++
	f.sendOwnAcks(t)
}

// sendOwnAcks sends those that no longer stand behind an unanswered message.
func (f *Flow) sendOwnAcks(t *turn.Turn) {
	for fl := f.flights.Oldest(); f.ownAcks > 0 && fl != nil; {
		next := f.flights.Younger(fl)
		switch {
		case fl.OwnAck:
			f.sendOwnAck(t, fl)
		case !fl.GotPubrec:
			return
		}
		fl = next
	}
}

// sendOwnAcksBefore sends those that are older than a message which its receiver has answered, perhaps out of order.
func (f *Flow) sendOwnAcksBefore(t *turn.Turn, answered *flights.Flight) {
	for fl := f.flights.Oldest(); f.ownAcks > 0 && fl != answered; {
		next := f.flights.Younger(fl)
		if fl.OwnAck {
			f.sendOwnAck(t, fl)
		}
		fl = next
	}
}

func (f *Flow) sendOwnAck(t *turn.Turn, fl *flights.Flight) {
	fl.OwnAck = false
	f.ownAcks--
	code := byte(peer.CodeSuccess)
	if fl.Rejected {
		code = peer.CodeRejected
	}
	f.finishLocally(t, fl, code)
}
