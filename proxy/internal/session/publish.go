package session

import (
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// arrival is a PUBLISH while it is being fitted to its receiver.
type arrival struct {
	message
	publish codec.Publish
	changed bool // the packet as it came will not do
}

// sizeFor is the size of the packet that a receiver would get.
func (a *arrival) sizeFor(to *peer) int { return a.tail.sizeWith(a.publish.Size(to.version)) }

func (s *Session) onPublish(t *turn.Turn, f *flow, p *packet) error {
	a := arrival{changed: f.sender.isV5() != f.receiver.isV5()}
	pub := &a.publish
	if err := s.readPublish(f.sender, p, &a); err != nil {
		return err
	}
	f.sample(t.Now, pub.Topic, p.Size())
	a.identity = identity{id: pub.ID, qos: pub.QoS, dup: pub.Dup}
	if missing := p.Size() - len(p.raw); missing > 0 {
		a.tail = f.expectTail(missing, pub)
	}
	// What a drain no longer takes is never acknowledged, so its sender still has it.
	// A protected subscriber goes on receiving, so that what its publishers are flushing has somewhere to go.
	readEarlier := s.replaying || s.readBeforeDrain
	refusedByDrain := pub.QoS > 0 && s.phase.inDrain() && !readEarlier
	if refusedByDrain && f.protection.delaysDrain() {
		refusedByDrain = false
	}
	if refusedByDrain || !f.accepting() {
		f.countDropped(stats.Unflushed, 1)
		f.trace(t, Dropped, stats.Unflushed.String(), &a.identity, pub.Topic)
		return nil
	}
	a.sendQoS = pub.QoS
	if a.qos > 0 && a.tail == nil {
		a.hash = s.fingerprint(pub.Topic, pub.Payload)
	}
	if f.to == client {
		s.fitToClient(t.Now, &a)
	} else if err := s.fitToBroker(t.Now, &a); err != nil {
		return err
	}
	if a.qos > 0 {
		goesOn := f.filterRetransmission(t, &a.message)
		if !goesOn {
			f.trace(t, Stripped, "", &a.identity, pub.Topic)
			return nil
		}
	}
	if f.to == broker && a.qos > 0 && a.fate != resend {
		if err := s.checkOverrun(t.Now); err != nil {
			return err
		}
		if a.sendQoS < a.qos && a.fate == deliver {
			f.counters().Lowered.Add(1)
			f.trace(t, Lowered, "", &a.identity, pub.Topic)
		}
	}
	if f.protection != nil && a.fate != resend {
		a.size = uint32(p.Size())
		a.lag = f.protection.Arrived(pub.Topic, p.Size())
	}
	raw := p.raw
	if a.changed || a.tail != nil {
		raw = nil
	}
	f.offer(t, &a.message, pub, raw)
	return nil
}

// readPublish decodes a message, and gives it its topic if it came by an alias.
func (s *Session) readPublish(from *peer, p *packet, a *arrival) error {
	pub := &a.publish
	if err := pub.Decode(from.version, p.Header, p.body()); err != nil {
		tolerated := s.lenient() && lacksOnlyID(pub, p)
		if !tolerated {
			return err
		}
	}
	if a.changed && pub.QoS == 0 {
		pub.Dup = false // [MQTT-3.3.1-2]
	}
	lacksTopic := len(pub.Topic) == 0 && !s.lenient()
	if len(pub.Properties) > 0 || lacksTopic {
		return s.resolveTopic(from.side, a)
	}
	return nil
}

func (s *Session) fitToBroker(now time.Duration, a *arrival) error {
	pub := &a.publish
	if a.qos > s.maximumQoS {
		if err := s.onQoSViolation(now, a); err != nil || a.fate == reject {
			return err
		}
	} else if int(a.qos) > s.policy.MaximumQoS && s.observing() {
		s.observe(limit.MaximumQoS)
	}
	brokerCannotCarry := s.legacy != nil && len(pub.Properties) > 0
	if brokerCannotCarry || s.usesEnvelope() {
		if err := s.translator().carryProperties(now, a); err != nil {
			return err
		}
	}
	if !a.changed {
		return nil
	}
	if size := a.sizeFor(&s.peers[broker]); size > s.peers[broker].accepts {
		if !s.peers[client].isV5() {
			return faultf(reason.PacketTooLarge, "PUBLISH of %d bytes with its envelope", size)
		}
		a.reject(stats.TooLarge)
	}
	return nil
}

func (s *Session) onQoSViolation(now time.Duration, a *arrival) error {
	answer := s.violationAnswer(s.peers[client].version)
	// A client that could not have known would reconnect and resend the same message for ever.
	couldNotKnow := s.peers[client].isV5() && (s.maybeSentBeforeConnack(now) || a.dup)
	switch {
	case answer == policy.ViolationDowngrade:
		a.sendQoS = s.maximumQoS
		a.publish.QoS = s.maximumQoS
		a.publish.Dup = a.dup && a.sendQoS > 0 // [MQTT-3.3.1-2]
		a.changed = true
	case answer == policy.ViolationReject || couldNotKnow:
		a.fate = reject
	default:
		return faultf(reason.QoSNotSupported, "PUBLISH at QoS %d, above the maximum of %d", a.qos, s.maximumQoS)
	}
	return nil
}

// checkOverrun applies on_overrun = "disconnect" to a client's new QoS 1 or 2 message.
func (s *Session) checkOverrun(now time.Duration) error {
	if s.policy.OnOverrun != policy.OverrunDisconnect || !s.peers[client].isV5() || s.maybeSentBeforeConnack(now) {
		return nil
	}
	f := &s.flows[broker]
	unfinished := int(f.flights.count) + f.queue.qos12.count
	if unfinished < int(s.receiveMaximum) {
		return nil
	}
	if s.observing() {
		s.observe(limit.ReceiveMaximum)
		return nil
	}
	return faultf(reason.ReceiveMaximumExceeded, "more than %d messages in flight", s.receiveMaximum)
}

// maybeSentBeforeConnack reports whether the client may have sent the present packet before it was told its limits.
func (s *Session) maybeSentBeforeConnack(now time.Duration) bool {
	if c := &s.peers[client]; c.paused {
		now = c.pausedAt // that time stands still while the client is not read
	}
	return s.replaying || now < s.backlogUntil
}

func (s *Session) fitToClient(now time.Duration, a *arrival) {
	if s.usesEnvelope() || s.legacy != nil {
		s.translator().restoreProperties(now, a)
	}
	to := &s.peers[client]
	if a.fate == deliver && a.sizeFor(to) > to.accepts {
		a.skip(stats.TooLarge) // [MQTT-3.1.2-25]
	}
}
