package rules

import (
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/internal/topic"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow/requests"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/legacy"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/notice"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/backpressure"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// OnSubscribe handles a SUBSCRIBE or an UNSUBSCRIBE.
func (r *Rules) OnSubscribe(t *turn.Turn, p *peer.Packet) error {
	f := &r.flows[broker]
	if f.Held() > 0 {
		f.Notify(notice.Overtook)
	}
	var in codec.Subscribe
	err := in.Decode(f.Sender().Version, p.Header, p.Body())
	switch {
	case err != nil && !r.env.Lenient():
		return err
	case !f.Accepting():
		return nil
	case err != nil:
		r.passSloppySubscribe(t, p)
		return nil
	}
	hash := r.env.Fingerprint(nil, p.Body())
	goesOn := f.FilterRepeatedRequest(in.Type, in.ID, hash)
	if !goesOn {
		return nil
	}
	if r.legacy != nil && r.brokerIsQuiet() {
		r.legacy.NoteQuiet(t.Now, r.flows[client].ActiveAt())
	}
	return r.passSubscribe(t, p, &in, requests.Request{Hash: hash})
}

// passSubscribe sends the broker those filters that sluice does not refuse itself.
func (r *Rules) passSubscribe(t *turn.Turn, p *peer.Packet, in *codec.Subscribe, request requests.Request) error {
	f := &r.flows[broker]
	out := codec.Subscribe{Type: in.Type, ID: in.ID, Properties: in.Properties}
	changed := r.legacy != nil || r.flagsNeedMending(p)
	passed := 0
	_, losesOptions := in.Properties.Find(codec.UserProperty)
	for filter, options := range in.Filters() {
		request.AddFilter(filter, options)
		if r.legacy != nil {
			name := request.Filters[len(request.Filters)-1]
			if options.NoLocal() && topic.IsShared(name) {
				return peer.Faultf(reason.ProtocolError, "No Local on a shared subscription") // [MQTT-3.8.3-4]
			}
			code := r.legacy.EnterFilter(in, name, options)
			request.Codes = append(request.Codes, code)
			if code != legacy.CodeAskBroker {
				continue
			}
			losesOptions = losesOptions || r.legacy.Loses(options)
			options = codec.Options(options.QoS())
			request.Options[len(request.Options)-1] = options
		}
		capped := r.capQoS(options)
		changed = changed || capped != options
		out.Add(filter, capped)
		passed++
	}
	if losesOptions && r.legacy != nil {
		r.env.DroppedProperties(in.Type)
	}
	switch {
	case passed == 0:
		refusal := codec.Suback{Type: codec.SUBACK, ID: in.ID, Codes: request.Codes}
		f.Sender().Answer(t, refusal.Append(nil, codec.V5))
		return nil
	case changed:
		t.Out[broker] = out.Append(t.Out[broker], f.Receiver().Version)
	default:
		f.Receiver().Send(t, p.Raw)
	}
	f.AddRequest(in.Type, in.ID, request)
	return nil
}

// flagsNeedMending reports whether a packet has header flags that are right in its sender's version and wrong
// in its receiver'r. That is the DUP that MQTT 3.1 sets on a resend.
func (r *Rules) flagsNeedMending(p *peer.Packet) bool {
	sender := r.env.Peers[client].Version
	receiver := r.env.Peers[broker].Version
	return sender != receiver && p.Check(sender) == nil && p.Check(receiver) != nil
}

// brokerIsQuiet reports whether the broker has nothing on its way to the client, and nothing to keep it from sending.
func (r *Rules) brokerIsQuiet() bool {
	f := &r.flows[client]
	inSluice := f.Held() > 0 || f.Receiver().Unsent() > 0
	unanswered := f.HasFlights() || r.flows[broker].AwaitsSuback()
	return !inSluice && !unanswered && !f.Sender().Paused()
}

// OnSuback handles a SUBACK or an UNSUBACK.
func (r *Rules) OnSuback(t *turn.Turn, p *peer.Packet) error {
	from := &r.env.Peers[broker]
	to := &r.env.Peers[client]
	var ack codec.Suback
	err := ack.Decode(from.Version, p.Header, p.Body())
	// A 3.x broker's sloppy answer is passed on to a 3.x client, and written anew for an MQTT 5 one.
	if err != nil && !r.env.Tolerates(from) {
		return err
	}
	asked := codec.SUBSCRIBE
	if ack.Type == codec.UNSUBACK {
		asked = codec.UNSUBSCRIBE
	}
	var request *requests.Request
	if p.Remaining >= identifierSize {
		request = r.flows[broker].TakeRequest(asked, ack.ID)
	}
	switch {
	case r.legacy == nil:
		to.Send(t, p.Raw)
	case request != nil: // without it, there is no telling how many codes the answer should have
		ack.Codes = r.legacy.MergeCodes(t.Now, request, &ack)
		to.Send(t, ack.Append(nil, codec.V5))
	}
	if request != nil {
		r.followSubscriptions(t.Now, request, ack.Type, ack.Codes)
	}
	return nil
}

// followSubscriptions enters the filters that the broker has granted, and removes those that it has ended.
// codes has one code for each filter of the request.
func (r *Rules) followSubscriptions(now time.Duration, request *requests.Request, answer codec.Type, codes []byte) {
	subscriber := r.flows[client].Subscriber()
	isBridge := r.env.Peers[client].IsBridge
	if subscriber == nil {
		return
	}
	for i, filter := range request.Filters {
		failed := i < len(codes) && codes[i] >= peer.CodeFailure
		switch {
		case failed:
		case answer == codec.UNSUBACK:
			subscriber.Unsubscribed(now, filter)
		case i < len(codes):
			// A broker gives Mosquitto's bridges both options, though MQTT 3 has no way to ask for them.
			subscriber.Subscribed(now, filter, backpressure.Options{
				QoS:               codes[i],
				NoLocal:           request.Options[i].NoLocal() || isBridge,
				RetainAsPublished: request.Options[i].RetainAsPublished() || isBridge,
			})
		}
	}
}
