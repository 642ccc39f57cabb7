package flow

import (
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
)

// OnAck handles a receiver's PUBACK, PUBREC or PUBCOMP.
func (f *Flow) OnAck(t *turn.Turn, p *peer.Packet) error {
	var ack codec.Ack
	usable, err := f.decodeAck(t, f.receiver, f.sender, p, &ack)
	if !usable {
		return err
	}
	if f.isIdle() {
		f.passAck(t, f.sender, p, &ack)
		return nil
	}
	fl := f.flights.find(ack.ID)
	if ack.Type == codec.PUBCOMP && !fl.awaitsPubcomp() {
		strayPubrel := f.requests.take(codec.PUBREL, ack.ID)
		if strayPubrel != nil {
			fl = nil // it answers that earlier PUBREL, not the message that has the identifier now
		}
	}
	if fl == nil || !fl.answeredBy(ack.Type) || f.isStreaming(ack.ID) {
		f.passAck(t, f.sender, p, &ack)
		return nil
	}
	f.activeAt = t.Now
	if !fl.gotPubrec {
		f.onFirstAnswer(t, fl)
	}
	failed := ack.Code >= peer.CodeFailure
	switch {
	case fl.local:
		f.finishLocally(t, fl, ack.Code)
	case ack.Type == codec.PUBREC && failed && !f.sender.IsV5():
		f.finishLocally(t, fl, peer.CodeSuccess) // a 3.x sender will send a PUBREL whatever the receiver thought
	case ack.Type == codec.PUBREC && !failed:
		f.passAck(t, f.sender, p, &ack)
		f.onPubrec(fl)
	default:
		f.passAck(t, f.sender, p, &ack)
		f.finish(t.Now, fl)
	}
	if f.ownAcks > 0 {
		f.sendOwnAcks(t)
	}
	return nil
}

func (f *Flow) onFirstAnswer(t *turn.Turn, fl *flight) {
	now := t.Now
	f.answeredAt = now
	if fl.owed && f.flights.older(fl) != nil {
		f.sendOwnAcksBefore(t, fl)
		f.markPassedOver(fl)
	}
	ackTime := now - fl.since
	f.tally.acked(f.counters(), ackTime)
	readThroughout := f.receiver.ResumedAt() <= fl.since // or else part of the time is sluice's own
	if f.shared != nil && readThroughout {
		f.shared.Answered(now, ackTime, int(fl.size))
	}
	f.endLease(fl)
}

// onPubrec follows a PUBREC that accepts a message. After it, it is the sender's move.
func (f *Flow) onPubrec(fl *flight) {
	repeated := fl.gotPubrec
	fl.gotPubrec = true
	if repeated || fl.released {
		return
	}
	f.flights.stopAckTimer(fl)
	f.awaitingPubrel++
	if f.sender.ReadClosed() { // no PUBREL will come
		f.returnCredit(fl)
	}
}

func (f *Flow) returnCredit(fl *flight) {
	if fl.creditAwaitsPubrel() {
		f.awaitingPubrel--
	}
	if fl.credit {
		f.window.Return()
		fl.credit = false
	}
}

// OnSenderGone returns the credit that waits for a PUBREL, as none will come.
// The flights stay, so that their identifiers are not used again.
func (f *Flow) OnSenderGone() {
	if f.isIdle() {
		return
	}
	for i := 1; f.awaitingPubrel > 0; i++ {
		if fl := &f.flights.slots[i]; fl.creditAwaitsPubrel() {
			f.returnCredit(fl)
		}
	}
}

// finish ends an exchange.
func (f *Flow) finish(now time.Duration, fl *flight) {
	mayBeResent := fl.qos == 1 && !fl.dup && !f.sender.IsV5()
	if mayBeResent {
		f.noteFinished(fl, now)
	}
	f.forget(now, fl)
}

// forget frees a flight's credit and its identifier.
func (f *Flow) forget(now time.Duration, fl *flight) {
	if fl.lag != 0 {
		f.options.protection.Acknowledged(now, fl.lag, int(fl.size))
	}
	f.returnCredit(fl)
	f.flights.remove(fl)
}

// finishLocally answers the sender of a message that the receiver is done with, or never saw.
func (f *Flow) finishLocally(t *turn.Turn, fl *flight, code byte) {
	if fl.qos == 1 {
		f.acknowledge(t, codec.PUBACK, fl.id, code)
		f.finish(t.Now, fl)
		return
	}
	f.acknowledge(t, codec.PUBREC, fl.id, code)
	switch {
	case fl.released:
		f.acknowledge(t, codec.PUBCOMP, fl.id, peer.CodeSuccess)
		f.finish(t.Now, fl)
	case code >= peer.CodeFailure:
		f.requests.add(refusal, fl.id, Request{}) // some senders send a PUBREL all the same
		f.finish(t.Now, fl)
	default: // the flight stays until the sender's PUBREL
		f.returnCredit(fl)
		f.flights.stopAckTimer(fl)
		fl.local = true
		fl.gotPubrec = true
		fl.writtenOff = false
		f.awaitingPubrelLocal++
	}
}

// acknowledgeWritten answers the messages that were lowered to QoS 0, now that the socket has taken them.
func (f *Flow) acknowledgeWritten(t *turn.Turn) {
	for _, id := range f.writing {
		f.finishLocally(t, f.flights.find(id), peer.CodeSuccess)
	}
	f.writing = f.writing[:0]
}

// OnRelease handles a sender's PUBREL.
func (f *Flow) OnRelease(t *turn.Turn, p *peer.Packet) error {
	f.allocTraffic()
	var release codec.Ack
	usable, err := f.decodeAck(t, f.sender, f.receiver, p, &release)
	if !usable {
		return err
	}
	if !f.Accepting() {
		return nil
	}
	fl := f.flights.find(release.ID)
	inFlight := fl != nil && fl.qos == 2
	waiting := f.queue.find(release.ID)
	switch {
	case inFlight && !fl.released:
		f.release(t, fl, p, &release)
	case waiting != nil && waiting.qos == 2:
		if waiting.released {
			f.countRetransmission()
		}
		waiting.released = true // it follows its PUBLISH out
	case inFlight && fl.local:
		f.countRetransmission()
	default:
		f.onUnexpectedRelease(t, p, &release, inFlight)
	}
	return nil
}

// release handles the first PUBREL of a flight.
func (f *Flow) release(t *turn.Turn, fl *flight, p *peer.Packet, release *codec.Ack) {
	if fl.creditAwaitsPubrel() {
		f.awaitingPubrel--
	}
	fl.released = true
	switch {
	case !fl.local:
		f.flights.startAckTimer(fl, t.Now)
		f.passAck(t, f.receiver, p, release)
	case fl.gotPubrec:
		f.awaitingPubrelLocal--
		f.acknowledge(t, codec.PUBCOMP, fl.id, peer.CodeSuccess)
		f.finish(t.Now, fl)
	}
}

// onUnexpectedRelease handles a PUBREL that no message waits for. It follows a refusal, repeats
// another, or belongs to an exchange from an earlier connection.
func (f *Flow) onUnexpectedRelease(t *turn.Turn, p *peer.Packet, release *codec.Ack, inFlight bool) {
	refused := f.requests.take(refusal, release.ID)
	if refused != nil || f.receiver.MaximumQoS < 2 { // the receiver knows of no such exchange
		f.acknowledge(t, codec.PUBCOMP, release.ID, peer.CodeSuccess)
		return
	}
	repeated := inFlight || f.requests.last(codec.PUBREL, release.ID) != nil
	if repeated {
		f.countRetransmission()
		if f.stripsRetransmissions() {
			return
		}
	}
	f.requests.add(codec.PUBREL, release.ID, Request{})
	f.passAck(t, f.receiver, p, release)
}

// passAck sends an ack on, in the version of its new reader.
func (f *Flow) passAck(t *turn.Turn, to *peer.Peer, p *peer.Packet, ack *codec.Ack) {
	switch {
	case to.WriteClosed():
	case f.sender.Version == f.receiver.Version:
		to.Send(t, p.Raw)
	default:
		if len(ack.Properties) > 0 {
			f.env.DroppedProperties(ack.Type)
		}
		t.Out[to.Side] = ack.Append(t.Out[to.Side], to.Version)
	}
}

// acknowledge sends the sender an ack of sluice's own.
func (f *Flow) acknowledge(t *turn.Turn, kind codec.Type, id uint16, code byte) {
	ack := codec.Ack{Type: kind, ID: id, Code: code}
	f.sender.Answer(t, ack.Append(make([]byte, 0, 5), f.sender.Version))
}
