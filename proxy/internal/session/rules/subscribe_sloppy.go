package rules

import (
	"encoding/binary"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow/requests"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
)

// identifierSize is the length of a packet identifier.
const identifierSize = 2

// passSloppySubscribe sends a 3.x broker a SUBSCRIBE or an UNSUBSCRIBE that breaks the standard, for it to judge.
// It is never taken for a retransmission: a client that uses identifier 0 uses it for every request.
func (r *Rules) passSloppySubscribe(t *turn.Turn, p *peer.Packet) {
	f := &r.flows[broker]
	whole := wholeFilters(p.Type, p.Body())
	var in codec.Subscribe
	_ = in.Decode(f.Sender().Version, p.Header, whole) // it is known to be wrong, and the fields are filled in all the same

	// The broker may read a reserved bit, or trailing bytes, as a QoS. So under a cap it gets neither.
	capped := r.terms.MaximumQoS < 2 && p.Type == codec.SUBSCRIBE
	changed := r.flagsNeedMending(p) || (capped && len(whole) < p.Remaining)
	out := codec.Subscribe{Type: in.Type, ID: in.ID}
	request := requests.Request{Hash: r.env.Fingerprint(nil, p.Body())}
	for filter, options := range in.Filters() {
		request.AddFilter(filter, codec.Options(options.QoS()))
		if capped && byte(options) > r.terms.MaximumQoS {
			options = codec.Options(min(options.QoS(), r.terms.MaximumQoS))
			changed = true
		}
		out.Add(filter, options)
	}
	if changed && len(whole) >= identifierSize {
		t.Out[broker] = out.Append(t.Out[broker], f.Receiver().Version)
	} else {
		f.Receiver().Send(t, p.Raw)
	}
	hasFilter := len(whole) > identifierSize
	if hasFilter { // for a packet without one, the broker may well send no answer
		f.AddRequest(in.Type, in.ID, request)
	}
}

// wholeFilters cuts the body of a 3.x SUBSCRIBE or UNSUBSCRIBE after its last whole filter.
func wholeFilters(kind codec.Type, body []byte) []byte {
	const lengthSize = 2
	optionsSize := 0
	if kind == codec.SUBSCRIBE {
		optionsSize = 1
	}
	end := min(identifierSize, len(body))
	for end+lengthSize <= len(body) {
		next := end + lengthSize + int(binary.BigEndian.Uint16(body[end:])) + optionsSize
		if next > len(body) {
			break
		}
		end = next
	}
	return body[:end]
}
