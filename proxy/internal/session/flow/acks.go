package flow

import (
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow/flights"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow/requests"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/lag"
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
	fl := f.flights.Find(ack.ID)
	if ack.Type == codec.PUBCOMP && !fl.AwaitsPubcomp() {
		strayPubrel := f.requests.Take(codec.PUBREL, ack.ID)
		if strayPubrel != nil {
			fl = nil // it answers that earlier PUBREL, not the message that has the identifier now
		}
	}
	if fl == nil || !fl.AnsweredBy(ack.Type) || f.isStreaming(ack.ID) {
		f.passAck(t, f.sender, p, &ack)
		return nil
	}
	f.activeAt = t.Now
	if !fl.GotPubrec {
		f.onFirstAnswer(t, fl)
	}
	failed := ack.Code >= peer.CodeFailure
	if isLast := failed || ack.Type != codec.PUBREC; isLast && f.shared != nil {
		f.onBrokersVerdict(t.Now, fl, failed)
	}
	switch {
	case fl.Local:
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

func (f *Flow) onFirstAnswer(t *turn.Turn, fl *flights.Flight) {
	now := t.Now
	f.answeredAt = now
	if fl.Owed && f.flights.Older(fl) != nil {
		f.sendOwnAcksBefore(t, fl)
		f.markPassedOver(fl)
	}
	ackTime := now - fl.Since
	f.tally.Acked(f.counters(), ackTime)
	readThroughout := f.receiver.ResumedAt() <= fl.Since // or else part of the time is sluice's own
	if f.shared != nil && readThroughout {
		f.shared.Answered(now, ackTime, int(fl.Size))
	}
	f.endBooking(fl)
}

// onBrokersVerdict follows the broker's last ack of a message.
func (f *Flow) onBrokersVerdict(now time.Duration, fl *flights.Flight, refused bool) {
	outcome := lag.Taken
	if refused {
		outcome = lag.Refused
	}
	f.shared.Concluded(now, fl.ID, outcome)
	f.growWindow(now)
}

// onPubrec follows a PUBREC that accepts a message. After it, it is the sender's move.
func (f *Flow) onPubrec(fl *flights.Flight) {
	repeated := fl.GotPubrec
	fl.GotPubrec = true
	if repeated || fl.Released {
		return
	}
	f.flights.StopAckTimer(fl)
	f.awaitingPubrel++
	if f.sender.ReadClosed() { // no PUBREL will come
		f.returnCredit(fl)
	}
}

func (f *Flow) takeCredit(fl *flights.Flight) {
	fl.Credit = true
	f.window.Take()
	if fl.SentAtQoS2() {
		f.qos2InFlight++
	}
}

func (f *Flow) returnCredit(fl *flights.Flight) {
	if fl.CreditAwaitsPubrel() {
		f.awaitingPubrel--
	}
	if fl.Credit {
		f.window.Return()
		fl.Credit = false
		if fl.SentAtQoS2() {
			f.qos2InFlight--
		}
	}
}

// OnSenderGone returns the credit that waits for a PUBREL, as none will come.
// The flights stay, so that their identifiers are not used again.
func (f *Flow) OnSenderGone() {
	if f.isIdle() {
		return
	}
	for fl := range f.flights.Slots() {
		if fl.CreditAwaitsPubrel() {
			f.returnCredit(fl)
		}
	}
}

// finish ends an exchange.
func (f *Flow) finish(now time.Duration, fl *flights.Flight) {
	mayBeResent := fl.QoS == 1 && !fl.Dup && !f.sender.IsV5()
	if mayBeResent {
		f.noteFinished(fl, now)
	}
	f.backlog.OnAck(now)
	f.forget(now, fl)
}

// forget frees a flight's credit and its identifier.
func (f *Flow) forget(now time.Duration, fl *flights.Flight) {
	if f.subscriber != nil {
		f.subscriber.Acknowledged(now, fl.Token, int(fl.Size), !fl.Unsent)
	}
	f.returnCredit(fl)
	f.flights.Remove(fl)
}

// finishLocally answers the sender of a message that the receiver is done with, or never saw.
func (f *Flow) finishLocally(t *turn.Turn, fl *flights.Flight, code byte) {
	if fl.QoS == 1 {
		f.acknowledge(t, codec.PUBACK, fl.ID, code)
		f.finish(t.Now, fl)
		return
	}
	f.acknowledge(t, codec.PUBREC, fl.ID, code)
	switch {
	case fl.Released:
		f.acknowledge(t, codec.PUBCOMP, fl.ID, peer.CodeSuccess)
		f.finish(t.Now, fl)
	case code >= peer.CodeFailure:
		f.requests.Add(requests.Refusal, fl.ID, requests.Request{}) // some senders send a PUBREL all the same
		f.finish(t.Now, fl)
	default: // the flight stays until the sender's PUBREL
		f.returnCredit(fl)
		f.flights.StopAckTimer(fl)
		fl.Local = true
		fl.GotPubrec = true
		fl.WrittenOff = false
		f.awaitingPubrelLocal++
	}
}

// acknowledgeWritten answers the messages that were lowered to QoS 0, now that the socket has taken them.
func (f *Flow) acknowledgeWritten(t *turn.Turn) {
	for _, id := range f.writing {
		f.finishLocally(t, f.flights.Find(id), peer.CodeSuccess)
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
	fl := f.flights.Find(release.ID)
	inFlight := fl != nil && fl.QoS == 2
	waiting := f.queue.find(release.ID)
	switch {
	case inFlight && !fl.Released:
		f.release(t, fl, p, &release)
	case waiting != nil && waiting.QoS == 2:
		if waiting.Released {
			f.countRetransmission()
		}
		waiting.Released = true // it follows its PUBLISH out
	case inFlight && fl.Local:
		f.countRetransmission()
	default:
		f.onUnexpectedRelease(t, p, &release, inFlight)
	}
	return nil
}

// release handles the first PUBREL of a flight.
func (f *Flow) release(t *turn.Turn, fl *flights.Flight, p *peer.Packet, release *codec.Ack) {
	if fl.CreditAwaitsPubrel() {
		f.awaitingPubrel--
	}
	fl.Released = true
	switch {
	case !fl.Local:
		f.flights.StartAckTimer(fl, t.Now)
		f.passAck(t, f.receiver, p, release)
	case fl.GotPubrec:
		f.awaitingPubrelLocal--
		f.acknowledge(t, codec.PUBCOMP, fl.ID, peer.CodeSuccess)
		f.finish(t.Now, fl)
	}
}

// onUnexpectedRelease handles a PUBREL that no message waits for. It follows a refusal, repeats
// another, or belongs to an exchange from an earlier connection.
func (f *Flow) onUnexpectedRelease(t *turn.Turn, p *peer.Packet, release *codec.Ack, inFlight bool) {
	refused := f.requests.Take(requests.Refusal, release.ID)
	if refused != nil || f.receiver.MaximumQoS < 2 { // the receiver knows of no such exchange
		f.acknowledge(t, codec.PUBCOMP, release.ID, peer.CodeSuccess)
		return
	}
	repeated := inFlight || f.requests.Last(codec.PUBREL, release.ID) != nil
	if repeated {
		f.countRetransmission()
		if f.stripsRetransmissions() {
			return
		}
	}
	f.requests.Add(codec.PUBREL, release.ID, requests.Request{})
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
