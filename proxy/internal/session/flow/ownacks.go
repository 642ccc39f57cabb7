package flow

import (
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/tracing"
)

// A receiver must acknowledge in the order of arrival [MQTT-4.6.0-2], and to a sender sluice is the receiver.
// So its own answer to a message that it skips or rejects waits among the flights, behind those that came earlier.

// answerUnsent counts a message that is skipped or rejected, and answers it in its turn.
func (f *Flow) answerUnsent(t *turn.Turn, m *message) {
	rejected := m.fate == reject && m.qos > 0
	if rejected {
		f.counters().Rejected.Add(1)
		f.trace(t, tracing.Rejected, "", &m.identity, nil)
	} else {
		f.drop(t, m, m.drop)
	}
	if m.qos == 0 {
		return
	}
	fl := f.flights.add(m)
	fl.local = true
	fl.ownAck = true
	fl.rejected = rejected
	f.flights.startAckTimer(fl, t.Now)
	f.ownAcks++
	f.sendOwnAcks(t)
}

// sendOwnAcks sends those that no longer stand behind an unanswered message.
func (f *Flow) sendOwnAcks(t *turn.Turn) {
	for fl := f.flights.oldest(); f.ownAcks > 0 && fl != nil; {
		next := f.flights.younger(fl)
		switch {
		case fl.ownAck:
			f.sendOwnAck(t, fl)
		case !fl.gotPubrec:
			return
		}
		fl = next
	}
}

// sendOwnAcksBefore sends those that are older than a message which its receiver has answered, perhaps out of order.
func (f *Flow) sendOwnAcksBefore(t *turn.Turn, answered *flight) {
	for fl := f.flights.oldest(); f.ownAcks > 0 && fl != answered; {
		next := f.flights.younger(fl)
		if fl.ownAck {
			f.sendOwnAck(t, fl)
		}
		fl = next
	}
}

func (f *Flow) sendOwnAck(t *turn.Turn, fl *flight) {
	fl.ownAck = false
	f.ownAcks--
	code := byte(peer.CodeSuccess)
	if fl.rejected {
		code = peer.CodeRejected
	}
	f.finishLocally(t, fl, code)
}
