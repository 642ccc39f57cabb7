package session

import (
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/reason"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

// arrival is a PUBLISH while it is being fitted to its receiver.
type arrival struct {
	message
	publish codec.Publish
	changed bool // the packet as it came will not do
}

func (s *Session) onPublish(t *turn.Turn, f *flow, p *packet) error {
	from, to := &s.peers[f.from()], &s.peers[f.to]
	a := arrival{changed: (from.version == codec.V5) != (to.version == codec.V5)}
	pub := &a.publish
	if err := pub.Decode(from.version, p.Header, p.body()); err != nil {
		return err
	}
	if len(pub.Properties) > 0 || len(pub.Topic) == 0 {
		if err := s.resolveTopic(f.from(), &a); err != nil {
			return err
		}
	}
	// What a drain no longer takes is never acknowledged, so its sender still has it.
	if !s.taking(f) || pub.QoS > 0 && s.ending.drainBy != 0 && !s.replaying {
		s.counters.Flows[f.to].Dropped[stats.Unflushed].Add(1)
		return nil
	}
	a.identity, a.sendQoS = identity{id: pub.ID, qos: pub.QoS, dup: pub.Dup}, pub.QoS
	if a.qos > 0 {
		a.hash = s.fingerprint(pub.Topic, pub.Payload)
	}
	if f.to == client {
		s.fitToClient(t.Now, &a)
	} else if err := s.fitToBroker(t.Now, &a); err != nil {
		return err
	}
	if a.qos > 0 && !s.screen(t, f, &a.message) {
		return nil
	}
	if f.to == broker && a.qos > 0 && a.fate != resend {
		if err := s.checkOverrun(t.Now, f); err != nil {
			return err
		}
		if a.sendQoS < a.qos && a.fate == deliver {
			s.counters.Flows[broker].Lowered.Add(1)
		}
	}
	if a.changed {
		s.offer(t, f, &a.message, pub, nil)
	} else {
		s.offer(t, f, &a.message, pub, p.raw)
	}
	return nil
}

// taking reports whether the flow's receiver can still be sent anything.
func (s *Session) taking(f *flow) bool {
	return !s.peers[f.to].deaf && !s.peers[f.to].gone && (f.to == client || s.shared != nil)
}

// resolveTopic ends a Topic Alias here, on arrival, as held messages may not leave in the order that defined it.
func (s *Session) resolveTopic(from turn.Side, a *arrival) error {
	pub := &a.publish
	if _, ok := pub.Properties.Find(codec.SubscriptionIdentifier); ok && from == client {
		return faultf(reason.ProtocolError, "PUBLISH with a Subscription Identifier") // [MQTT-3.3.4-6]
	}
	alias, ok := pub.Properties.Find(codec.TopicAlias)
	switch {
	case !ok && len(pub.Topic) == 0:
		return faultf(reason.ProtocolError, "PUBLISH without a topic")
	case !ok:
		return nil
	case from == broker:
		return faultf(reason.TopicAliasInvalid, "a Topic Alias, though none was allowed")
	}
	if pub.Topic, ok = s.aliasesIn.Resolve(uint16(alias.Number), pub.Topic); !ok {
		return faultf(reason.TopicAliasInvalid, "Topic Alias %d is out of range or was never set", alias.Number)
	}
	pub.Properties, a.changed = codec.Properties(nil).WithAll(pub.Properties, codec.TopicAlias), true
	s.measureTables()
	return nil
}

func (s *Session) fitToBroker(now time.Duration, a *arrival) error {
	pub := &a.publish
	if a.qos > s.maximumQoS {
		if err := s.onViolation(now, a); err != nil || a.fate == reject {
			return err
		}
	} else if int(a.qos) > s.policy.MaximumQoS && s.observing() {
		s.counters.Observed[stats.MaximumQoS].Add(1)
	}
	if s.upstream.Properties == config.PropertiesEnvelope || s.legacy != nil && len(pub.Properties) > 0 {
		if err := s.carryProperties(now, a); err != nil {
			return err
		}
	}
	if size := pub.Size(s.peers[broker].version); a.changed && size > s.peers[broker].accepts {
		if s.peers[client].version != codec.V5 {
			return faultf(reason.PacketTooLarge, "PUBLISH of %d bytes with its envelope", size)
		}
		a.fate, a.drop = reject, stats.TooLarge
	}
	return nil
}

// violationAnswer is what the policy does about QoS above the cap, for this client.
func (s *Session) violationAnswer() policy.Violation {
	answer, v5 := s.policy.OnQoSViolation, s.peers[client].version == codec.V5
	switch {
	case answer == policy.ViolationByVersion && !v5:
		return policy.ViolationDowngrade
	case answer == policy.ViolationByVersion, answer == policy.ViolationReject && !v5:
		return policy.ViolationDisconnect
	}
	return answer
}

func (s *Session) onViolation(now time.Duration, a *arrival) error {
	answer := s.violationAnswer()
	// A client that could not have known would reconnect and resend the same message for ever.
	unforeseen := s.peers[client].version == codec.V5 && (s.uninformed(now) || a.dup)
	switch {
	case answer == policy.ViolationDowngrade:
		a.sendQoS, a.publish.QoS, a.changed = s.maximumQoS, s.maximumQoS, true
		a.publish.Dup = a.dup && a.sendQoS > 0 // [MQTT-3.3.1-2]
	case answer == policy.ViolationReject || unforeseen:
		a.fate = reject
	default:
		return faultf(reason.QoSNotSupported, "PUBLISH at QoS %d, above the maximum of %d", a.qos, s.maximumQoS)
	}
	return nil
}

func (s *Session) checkOverrun(now time.Duration, f *flow) error {
	if s.policy.OnOverrun != policy.OverrunDisconnect || s.peers[client].version != codec.V5 || s.uninformed(now) {
		return nil
	}
	unfinished := int(f.flights.count) + f.queue.acked.count
	if unfinished < int(s.receiveMaximum) || !s.enforces(stats.ReceiveMaximum) {
		return nil
	}
	return faultf(reason.ReceiveMaximumExceeded, "more than %d messages in flight", s.receiveMaximum)
}

func (s *Session) fitToClient(now time.Duration, a *arrival) {
	if s.upstream.Properties == config.PropertiesEnvelope || s.legacy != nil && s.legacy.filters.Active() {
		s.restoreProperties(now, a)
	}
	if to := &s.peers[client]; a.fate == deliver && a.publish.Size(to.version) > to.accepts {
		a.fate, a.drop = skip, stats.TooLarge // [MQTT-3.1.2-25]
	}
}

// write puts a message in the output, with what can only be settled at sending. One of p and raw may be nil.
func (s *Session) write(t *turn.Turn, to turn.Side, m *message, p *codec.Publish, raw []byte) {
	v := s.peers[to].version
	switch {
	case to == client && v == codec.V5 && (s.aliasMaximum > 0 || m.expires != 0):
		var final codec.Publish
		if p != nil {
			final = *p
		} else {
			h, _ := codec.ReadHeader(raw)
			_ = final.Decode(v, h, raw[h.Len:]) // it was checked on arrival
		}
		if m.expires != 0 {
			left := uint32((m.expires - t.Now + time.Second - 1) / time.Second)
			final.Properties = codec.Properties(nil).WithAll(final.Properties, codec.MessageExpiry).WithNumber(codec.MessageExpiry, left)
		}
		s.assignAlias(&final)
		t.Out[to] = final.Append(t.Out[to], v)
	case raw != nil:
		t.Out[to] = append(t.Out[to], raw...)
	default:
		t.Out[to] = p.Append(t.Out[to], v)
	}
}

func (s *Session) assignAlias(p *codec.Publish) {
	const growth = 5 // the property, and a byte more for each of two lengths
	if s.aliasMaximum == 0 || p.Size(codec.V5)+growth > s.peers[client].accepts {
		return
	}
	alias, known := s.aliasesOut.Assign(p.Topic, s.aliasMaximum)
	if alias == 0 {
		return
	}
	p.Properties = append(make(codec.Properties, 0, len(p.Properties)+3), p.Properties...).WithNumber(codec.TopicAlias, uint32(alias))
	if known {
		p.Topic = nil
	} else {
		s.measureTables()
	}
}
