package session

import (
	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/proxy/internal/bridge"
	"github.com/mqtt-sluice/sluice/proxy/internal/reason"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

const (
	codeQuotaExceeded = 0x97
	codeSharedMissing = 0x9E
	brokersCode       = 0xFF // the broker is to answer for this filter
)

// onSubscribe handles a SUBSCRIBE or an UNSUBSCRIBE.
func (s *Session) onSubscribe(t *turn.Turn, p *packet) error {
	var in codec.Subscribe
	f := &s.flows[broker]
	if err := in.Decode(s.peers[client].version, p.Header, p.body()); err != nil || !s.taking(f) {
		return err
	}
	r := request{hash: s.fingerprint(nil, p.body())}
	if last := f.requests.last(in.Type, in.ID); last != nil && last.hash == r.hash && s.strips(f) {
		return nil
	}
	out := codec.Subscribe{Type: in.Type, ID: in.ID, Properties: in.Properties}
	changed, passed := s.peers[client].version != s.peers[broker].version, 0
	_, dropped := in.Properties.Find(codec.UserProperty)
	for filter, options := range in.Filters() {
		if s.legacy != nil {
			name := string(filter)
			if options.NoLocal() && bridge.Shared(name) {
				return faultf(reason.ProtocolError, "No Local on a shared subscription") // [MQTT-3.8.3-4]
			}
			code := s.bridgeFilter(t, &in, name, options)
			r.filters, r.codes = append(r.filters, name), append(r.codes, code)
			if code != brokersCode {
				continue
			}
			dropped = dropped || needsEnvelope(options) && s.upstream.Properties == config.PropertiesDrop
			options = codec.Options(options.QoS())
		}
		if qos := options.QoS(); qos > s.maximumQoS {
			options, changed = options-codec.Options(qos-s.maximumQoS), true
		} else if int(qos) > s.policy.MaximumQoS && s.observing() {
			s.counters.Observed[stats.MaximumQoS].Add(1)
		}
		out.Add(filter, options)
		passed++
	}
	if dropped && s.legacy != nil {
		s.droppedProperties(in.Type)
	}
	switch {
	case passed == 0:
		refusal := codec.Suback{Type: codec.SUBACK, ID: in.ID, Codes: r.codes}
		s.answer(t, client, refusal.Append(nil, codec.V5))
		return nil
	case changed:
		t.Out[broker] = out.Append(t.Out[broker], s.peers[broker].version)
	default:
		s.send(t, broker, p.raw)
	}
	f.requests.add(in.Type, in.ID, r)
	return nil
}

func needsEnvelope(o codec.Options) bool { return o.NoLocal() || o.RetainAsPublished() }

// bridgeFilter enters a subscription in the connection's own table, before the SUBACK, which messages
// may precede. It returns the code with which sluice refuses the filter, or brokersCode.
func (s *Session) bridgeFilter(t *turn.Turn, in *codec.Subscribe, filter string, o codec.Options) byte {
	enveloped := s.upstream.Properties == config.PropertiesEnvelope
	switch {
	case in.Type == codec.UNSUBSCRIBE:
		s.legacy.filters.Leaving(filter)
	case bridge.Shared(filter) && !s.upstream.SharedSubscriptions:
		return codeSharedMissing
	case needsEnvelope(o) && s.upstream.Properties == config.PropertiesReject:
		return codeRejected
	case !s.legacy.filters.Subscribe(t.Now, bridge.Subscription{
		Filter:            filter,
		ID:                in.Properties.Number(codec.SubscriptionIdentifier, 0),
		NoLocal:           o.NoLocal() && enveloped,
		RetainAsPublished: o.RetainAsPublished() && enveloped,
		RetainHandling:    o.RetainHandling(),
	}):
		return codeQuotaExceeded
	}
	s.measureTables()
	return brokersCode
}

// onSuback handles a SUBACK or an UNSUBACK.
func (s *Session) onSuback(t *turn.Turn, p *packet) error {
	var ack codec.Suback
	if err := ack.Decode(s.peers[broker].version, p.Header, p.body()); err != nil {
		return err
	}
	r := s.flows[broker].requests.take(ack.Type-1, ack.ID)
	if s.legacy == nil {
		s.send(t, client, p.raw)
		return nil
	}
	if r == nil {
		return nil // it answers nothing, so there is no telling how many codes it should have
	}
	granted := ack.Codes
	for i, code := range r.codes {
		switch {
		case code != brokersCode:
		case ack.Type == codec.UNSUBACK:
			r.codes[i] = codeSuccess
			s.legacy.filters.Left(r.filters[i])
		case len(granted) > 0 && granted[0] <= 2:
			r.codes[i], granted = granted[0], granted[1:]
			s.legacy.filters.Answered(r.filters[i], true)
		default:
			r.codes[i], granted = codeFailure, granted[min(1, len(granted)):]
			s.legacy.filters.Answered(r.filters[i], false)
		}
	}
	ack.Codes, s.legacy.changed = r.codes, !s.peers[client].gone
	s.measureTables()
	s.send(t, client, ack.Append(nil, codec.V5))
	return nil
}
