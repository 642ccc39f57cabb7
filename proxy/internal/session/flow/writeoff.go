package flow

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow/flights"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/notice"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/tracing"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/lag"
)

// Some 3.x brokers never answer a message that they deny, and some devices skip an ack. Such a message would keep its
// credit, and in the end close the connection. So it is written off: sluice forgets it, and tells its sender nothing.
// A resend and a late ack then pass like any other. An MQTT 5 receiver can refuse a message, and is always waited for.

// writeOffTime is how old a message must be to be written off, and how long another waits for its identifier.
const writeOffTime = 5 * time.Second

// markPassedOver notes that the receiver has answered a message ahead of all older ones that it still owes.
func (f *Flow) markPassedOver(answered *flights.Flight) {
	if f.receiver.IsV5() {
		return
	}
	// The marks always reach back to the oldest flight, so the first that is met ends the walk.
	for fl := f.flights.Older(answered); fl != nil && !fl.PassedOver; fl = f.flights.Older(fl) {
		fl.PassedOver = true
		f.writeOffAt = turn.Earlier(f.writeOffAt, fl.Since+writeOffTime)
	}
}

// writeOffPassedOver writes off the QoS 1 messages that were passed over and are old enough.
func (f *Flow) writeOffPassedOver(t *turn.Turn) {
	f.writeOffAt = 0
	for fl := f.flights.Oldest(); fl != nil && fl.PassedOver; {
		if due := fl.Since + writeOffTime; t.Now < due {
			f.writeOffAt = due
			break
		}
		next := f.flights.Younger(fl)
		if fl.SentAtQoS1() {
			f.writeOff(t, fl)
		}
		fl = next
	}
	f.sendOwnAcks(t)
}

// writeOff gives back what a flight holds. A message that was lowered to QoS 1 keeps its flight,
// as a late PUBACK must still become the PUBREC that its sender waits for.
func (f *Flow) writeOff(t *turn.Turn, fl *flights.Flight) {
	f.trace(t, tracing.WroteOff, "", &fl.Identity, nil)
	f.counters().WrittenOff.Add(1)
	f.Notify(notice.WrittenOff)
	f.endBooking(fl)
	if f.shared != nil {
		f.shared.Concluded(t.Now, fl.ID, lag.Unknown)
	}
	if !fl.Local {
		f.forget(t.Now, fl)
		return
	}
	f.returnCredit(fl)
	f.flights.StopAckTimer(fl)
	fl.WrittenOff = true
}

// identifierDueAt is when a message has waited long enough for the flight that has its identifier, or zero for never.
func (f *Flow) identifierDueAt(m *held) time.Duration {
	fl := f.flights.Find(m.ID)
	switch {
	case fl == nil:
		return 0
	case fl.WrittenOff:
		return m.arrived
	case fl.Local && fl.GotPubrec: // its sender has skipped the PUBREL, and the receiver is done with it
		return m.arrived + writeOffTime
	case f.receiver.IsV5() || !fl.Credit:
		return 0
	}
	// While the receiver keeps answering, a message that has stood in a long queue gives the flight its full time.
	began := max(m.arrived, min(f.answeredAt, fl.Since))
	return began + writeOffTime
}

// identifierIsOverdue reports whether a held message has waited too long for another's flight.
func (f *Flow) identifierIsOverdue(now time.Duration, m *held) bool {
	due := f.identifierDueAt(m)
	return due != 0 && due <= now && !f.repeatsFlight(&m.message)
}

// freeIdentifier writes off the flight that a held message has waited for too long.
func (f *Flow) freeIdentifier(t *turn.Turn, m *held) {
	switch fl := f.flights.Find(m.ID); {
	case fl.Credit:
		f.writeOff(t, fl)
	case fl.GotPubrec:
		f.awaitingPubrelLocal--
		f.forget(t.Now, fl)
	}
	f.forgetWrittenOff(t.Now, m.ID)
	f.sendOwnAcks(t)
}

// forgetWrittenOff frees the identifier of a lowered message that was written off, as its sender uses it again.
func (f *Flow) forgetWrittenOff(now time.Duration, id uint16) {
	if fl := f.flights.Find(id); fl != nil && fl.WrittenOff {
		f.forget(now, fl)
	}
}
