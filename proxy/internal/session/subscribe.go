package session

import (
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/internal/topic"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/bridge"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

const (
	codeQuotaExceeded = 0x97
	codeSharedMissing = 0x9E
	codeAskBroker     = 0xFF // not MQTT's: the broker is to answer for this filter
)

// retainedTime is how long a broker must have sent a client no message, before it is taken to owe no retained ones.
const retainedTime = time.Minute

// onSubscribe handles a SUBSCRIBE or an UNSUBSCRIBE.
func (s *Session) onSubscribe(t *turn.Turn, p *packet) error {
	f := &s.flows[broker]
	var in codec.Subscribe
	err := in.Decode(f.sender.version, p.Header, p.body())
	if err != nil && !s.lenient() {
		return err
	}
	if !f.accepting() {
		return nil
	}
	if err != nil {
		s.passSloppySubscribe(t, p)
		return nil
	}
	r := request{hash: s.fingerprint(nil, p.body())}
	if last := f.requests.last(in.Type, in.ID); last != nil && last.hash == r.hash {
		f.countRetransmission()
		if f.stripsRetransmissions() {
			return nil
		}
	}
	if s.legacy != nil && s.brokerOwesNoRetained(t.Now) {
		s.legacy.filters.SettleRetained()
	}
	out := codec.Subscribe{Type: in.Type, ID: in.ID, Properties: in.Properties}
	changed := f.sender.isV5() != f.receiver.isV5() || s.flagsNeedMending(p)
	passed := 0
	_, losesOptions := in.Properties.Find(codec.UserProperty)
	for filter, options := range in.Filters() {
		if s.legacy != nil || s.flows[client].protection != nil {
			r.filters = append(r.filters, string(filter))
		}
		if s.legacy != nil {
			name := r.filters[len(r.filters)-1]
			if options.NoLocal() && topic.IsShared(name) {
				return faultf(reason.ProtocolError, "No Local on a shared subscription") // [MQTT-3.8.3-4]
			}
			code := s.translator().enterFilter(&in, name, options)
			r.codes = append(r.codes, code)
			if code != codeAskBroker {
				continue
			}
			if needsEnvelope(options) && s.upstream.Properties == config.PropertiesDrop {
				losesOptions = true
			}
			options = codec.Options(options.QoS())
		}
		capped := s.capQoS(options)
		changed = changed || capped != options
		out.Add(filter, capped)
		passed++
	}
	if losesOptions && s.legacy != nil {
		s.droppedProperties(in.Type)
	}
	switch {
	case passed == 0:
		refusal := codec.Suback{Type: codec.SUBACK, ID: in.ID, Codes: r.codes}
		f.sender.answer(t, refusal.Append(nil, codec.V5))
		return nil
	case changed:
		t.Out[broker] = out.Append(t.Out[broker], f.receiver.version)
	default:
		f.receiver.send(t, p.raw)
	}
	f.requests.add(in.Type, in.ID, r)
	return nil
}

// capQoS lowers the QoS that a filter asks for to the client's maximum.
func (s *Session) capQoS(o codec.Options) codec.Options {
	qos := o.QoS()
	if qos > s.maximumQoS {
		return o - codec.Options(qos-s.maximumQoS)
	}
	if int(qos) > s.policy.MaximumQoS && s.observing() {
		s.observe(limit.MaximumQoS)
	}
	return o
}

// flagsNeedMending reports whether a packet has header flags that are right in its sender's version and wrong
// in its receiver's. That is the DUP that MQTT 3.1 sets on a resend.
func (s *Session) flagsNeedMending(p *packet) bool {
	sender := s.peers[client].version
	receiver := s.peers[broker].version
	return sender != receiver && p.Check(sender) == nil && p.Check(receiver) != nil
}

// brokerOwesNoRetained reports whether the broker has long had nothing to send, and nothing to keep it from sending.
func (s *Session) brokerOwesNoRetained(now time.Duration) bool {
	f := &s.flows[client]
	inSluice := f.queue.count() > 0 || f.receiver.unsent > 0
	unanswered := f.flights.count > 0 || s.flows[broker].requests.owed > 0
	if inSluice || unanswered || f.sender.paused {
		return false
	}
	return now-max(f.activeAt, s.legacy.retainedAt) >= retainedTime
}

func needsEnvelope(o codec.Options) bool { return o.NoLocal() || o.RetainAsPublished() }

// enterFilter enters a subscription in the connection's own table, before the SUBACK, which messages
// may precede. It returns the code with which sluice refuses the filter, or codeAskBroker.
func (tr translator) enterFilter(in *codec.Subscribe, filter string, o codec.Options) byte {
	switch {
	case in.Type == codec.UNSUBSCRIBE:
		tr.legacy.filters.Leaving(filter)
		return codeAskBroker
	case topic.IsShared(filter) && !tr.env.upstream.SharedSubscriptions:
		return codeSharedMissing
	case needsEnvelope(o) && tr.env.upstream.Properties == config.PropertiesReject:
		return codeRejected
	}
	fits := tr.legacy.filters.Subscribe(bridge.Subscription{
		Filter:            filter,
		ID:                in.Properties.Number(codec.SubscriptionIdentifier, 0),
		NoLocal:           o.NoLocal() && tr.env.usesEnvelope(),
		RetainAsPublished: o.RetainAsPublished() && tr.env.usesEnvelope(),
		RetainHandling:    o.RetainHandling(),
	})
	if !fits {
		return codeQuotaExceeded
	}
	return codeAskBroker
}

// onSuback handles a SUBACK or an UNSUBACK.
func (s *Session) onSuback(t *turn.Turn, p *packet) error {
	var ack codec.Suback
	err := ack.Decode(s.peers[broker].version, p.Header, p.body())
	// A 3.x broker's sloppy answer is passed on to a 3.x client, and written anew for an MQTT 5 one.
	if err != nil && !s.tolerates(&s.peers[broker]) {
		return err
	}
	asked := codec.SUBSCRIBE
	if ack.Type == codec.UNSUBACK {
		asked = codec.UNSUBSCRIBE
	}
	var r *request
	if p.Remaining >= identifierSize {
		r = s.flows[broker].requests.take(asked, ack.ID)
	}
	switch {
	case s.legacy == nil:
		s.peers[client].send(t, p.raw)
	case r != nil: // without its request, there is no telling how many codes it should have
		ack.Codes = s.legacy.mergeCodes(r, &ack)
		s.legacy.changed = s.Live()
		s.legacy.retainedAt = t.Now
		s.peers[client].send(t, ack.Append(nil, codec.V5))
	}
	if protection := s.flows[client].protection; protection != nil && r != nil {
		protection.followSubscriptions(r, ack.Type, ack.Codes)
	}
	return nil
}

// mergeCodes puts the broker's answers between sluice's own, and brings the table of filters up to date.
func (l *legacy) mergeCodes(r *request, ack *codec.Suback) []byte {
	fromBroker := ack.Codes
	for i, filter := range r.filters {
		switch {
		case r.codes[i] != codeAskBroker:
		case ack.Type == codec.UNSUBACK:
			r.codes[i] = codeSuccess
			l.filters.Left(filter)
		default:
			granted := len(fromBroker) > 0 && fromBroker[0] <= 2
			r.codes[i] = codeFailure
			if granted {
				r.codes[i] = fromBroker[0]
			}
			l.filters.Answered(filter, granted)
			fromBroker = fromBroker[min(1, len(fromBroker)):]
		}
	}
	return r.codes
}
