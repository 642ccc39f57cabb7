package session

import (
	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

const (
	codeSuccess  = 0x00
	codeFailure  = 0x80 // and every code above it
	codeRejected = 0x83
)

// onAck handles a receiver's PUBACK, PUBREC or PUBCOMP.
func (s *Session) onAck(t *turn.Turn, f *flow, p *packet) error {
	var ack codec.Ack
	if err := ack.Decode(s.peers[f.to].version, p.Header, p.body()); err != nil {
		return err
	}
	fl := f.flights.find(ack.ID)
	if ack.Type == codec.PUBCOMP && (fl == nil || !fl.released || fl.local) && f.requests.take(codec.PUBREL, ack.ID) != nil {
		fl = nil // it answers an earlier PUBREL, not the message that has the identifier now
	}
	if fl == nil || !fl.endedBy(ack.Type) {
		s.pass(t, f.from(), p, &ack)
		return nil
	}
	f.active = t.Now
	if !fl.answered {
		s.firstAnswer(t, f, fl)
	}
	failed := ack.Code >= codeFailure
	switch {
	case fl.local:
		s.finishLocally(t, f, fl, ack.Code)
	case ack.Type == codec.PUBREC && failed && s.peers[f.from()].version != codec.V5:
		s.finishLocally(t, f, fl, codeSuccess) // a 3.x sender will send a PUBREL whatever the receiver thought
	case ack.Type == codec.PUBREC && !failed:
		s.pass(t, f.from(), p, &ack)
		s.received(f, fl)
	default:
		s.pass(t, f.from(), p, &ack)
		s.finish(t, f, fl)
	}
	return nil
}

// endedBy reports whether an ack of this type can answer the flight. Some brokers answer QoS 2 with PUBACK.
func (fl *flight) endedBy(ack codec.Type) bool {
	if fl.local {
		return fl.credit && ack == codec.PUBACK
	}
	return ack == codec.PUBACK || fl.qos == 2
}

func (s *Session) firstAnswer(t *turn.Turn, f *flow, fl *flight) {
	ackTime := t.Now - fl.since
	f.tally.acked(&s.counters.Flows[f.to], ackTime)
	if f.to == broker {
		s.shared.Answered(ackTime, s.peers[broker].resumedAt <= fl.since)
	}
}

// received follows a PUBREC, after which it is the sender's move.
func (s *Session) received(f *flow, fl *flight) {
	first := !fl.answered
	if fl.answered = true; !first || fl.released {
		return
	}
	f.flights.paid(fl)
	if f.awaited++; s.peers[f.from()].gone {
		f.returnCredit(fl)
	}
}

func (fl *flight) awaited() bool { return fl.credit && fl.answered && !fl.released }

func (f *flow) returnCredit(fl *flight) {
	if fl.awaited() {
		f.awaited--
	}
	if fl.credit {
		f.window.Return()
		fl.credit = false
	}
}

// senderGone returns the credit that waits for a PUBREL, as none will come.
func (f *flow) senderGone() {
	for i := 1; f.awaited > 0; i++ {
		if fl := &f.flights.slots[i]; fl.awaited() {
			f.returnCredit(fl)
		}
	}
}

func (s *Session) finish(t *turn.Turn, f *flow, fl *flight) {
	if fl.qos == 1 && !fl.dup && s.peers[f.from()].version != codec.V5 {
		f.noteFinished(fl, t.Now)
	}
	f.returnCredit(fl)
	f.flights.remove(fl)
}

// finishLocally answers the sender of a message that the receiver is done with, or never saw.
func (s *Session) finishLocally(t *turn.Turn, f *flow, fl *flight, code byte) {
	if fl.qos == 1 {
		s.acknowledge(t, f, codec.PUBACK, fl.id, code)
		s.finish(t, f, fl)
		return
	}
	s.acknowledge(t, f, codec.PUBREC, fl.id, code)
	switch {
	case fl.released:
		s.acknowledge(t, f, codec.PUBCOMP, fl.id, codeSuccess)
	case code >= codeFailure:
		f.requests.add(refusal, fl.id, request{}) // some senders send a PUBREL all the same
	default:
		f.returnCredit(fl)
		f.flights.paid(fl)
		fl.local, fl.answered = true, true
		f.awaitedHere++
		return
	}
	s.finish(t, f, fl)
}

// settleUnsent counts and answers a message that is skipped or rejected.
func (s *Session) settleUnsent(t *turn.Turn, f *flow, m *message) {
	code := byte(codeSuccess)
	if m.fate == reject && m.qos > 0 {
		code = codeRejected
		s.counters.Flows[f.to].Rejected.Add(1)
	} else {
		s.counters.Flows[f.to].Dropped[m.drop].Add(1)
	}
	if m.qos > 0 {
		s.finishLocally(t, f, f.flights.add(m.identity), code)
	}
}

// acknowledgeWritten answers the messages that were lowered to QoS 0, now that the socket has taken them.
func (s *Session) acknowledgeWritten(t *turn.Turn, f *flow) {
	for _, id := range f.writing {
		s.finishLocally(t, f, f.flights.find(id), codeSuccess)
	}
	f.writing = f.writing[:0]
}

// onRelease handles a sender's PUBREL.
func (s *Session) onRelease(t *turn.Turn, f *flow, p *packet) error {
	var release codec.Ack
	if err := release.Decode(s.peers[f.from()].version, p.Header, p.body()); err != nil || !s.taking(f) {
		return err
	}
	id := release.ID
	fl, waiting := f.flights.find(id), f.queue.find(id)
	switch {
	case fl != nil && fl.qos == 2 && !fl.released:
		s.released(t, f, fl, p, &release)
	case waiting != nil && waiting.qos == 2:
		if waiting.released {
			s.strips(f)
		}
		waiting.released = true // it follows its PUBLISH out
	case fl != nil && fl.qos == 2 && fl.local:
		s.strips(f)
	case f.requests.take(refusal, id) != nil, f.to == broker && s.brokerQoS < 2:
		s.acknowledge(t, f, codec.PUBCOMP, id, codeSuccess)
	case (fl != nil && fl.qos == 2 || f.requests.last(codec.PUBREL, id) != nil) && s.strips(f):
	default:
		f.requests.add(codec.PUBREL, id, request{})
		s.pass(t, f.to, p, &release)
	}
	return nil
}

func (s *Session) released(t *turn.Turn, f *flow, fl *flight, p *packet, release *codec.Ack) {
	if fl.awaited() {
		f.awaited--
	}
	fl.released = true
	switch {
	case !fl.local:
		f.flights.owe(fl, t.Now)
		s.pass(t, f.to, p, release)
	case fl.answered:
		f.awaitedHere--
		s.acknowledge(t, f, codec.PUBCOMP, fl.id, codeSuccess)
		s.finish(t, f, fl)
	}
}

// pass sends an ack on, in the version of its new reader.
func (s *Session) pass(t *turn.Turn, to turn.Side, p *packet, ack *codec.Ack) {
	switch v := s.peers[to].version; {
	case s.peers[to].deaf:
	case v == s.peers[to.Other()].version:
		t.Out[to] = append(t.Out[to], p.raw...)
	default:
		if len(ack.Properties) > 0 {
			s.droppedProperties(ack.Type)
		}
		t.Out[to] = ack.Append(t.Out[to], v)
	}
}

// acknowledge sends the flow's sender an ack of sluice's own.
func (s *Session) acknowledge(t *turn.Turn, f *flow, kind codec.Type, id uint16, code byte) {
	ack := codec.Ack{Type: kind, ID: id, Code: code}
	s.answer(t, f.from(), ack.Append(make([]byte, 0, 5), s.peers[f.from()].version))
}
