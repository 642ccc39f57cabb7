package legacy

import (
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/internal/topic"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/bridge"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow/requests"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
)

// CodeAskBroker is not one of MQTT's codes. It says that the broker is to answer for a filter.
const CodeAskBroker = 0xFF

const (
	codeQuotaExceeded = 0x97
	codeSharedMissing = 0x9E
)

// retainedTime is how long a broker must have sent a client no message, before it is taken to owe no retained ones.
const retainedTime = time.Minute

// NoteQuiet says that the broker has had nothing to send since some moment, and nothing to keep it from sending.
func (c *Client) NoteQuiet(now, since time.Duration) {
	if now-max(since, c.retainedAt) >= retainedTime {
		c.filters.SettleRetained()
	}
}

func needsEnvelope(o codec.Options) bool { return o.NoLocal() || o.RetainAsPublished() }

// Loses reports whether a filter that the broker is asked for has options that are dropped.
func (c *Client) Loses(o codec.Options) bool {
	return needsEnvelope(o) && c.env.Upstream.Properties == config.PropertiesDrop
}

// EnterFilter enters a subscription in the connection's own table, before the SUBACK, which messages
// may precede. It returns the code with which sluice refuses the filter, or CodeAskBroker.
func (c *Client) EnterFilter(in *codec.Subscribe, filter string, o codec.Options) byte {
	switch {
	case in.Type == codec.UNSUBSCRIBE:
		c.filters.Leaving(filter)
		return CodeAskBroker
	case topic.IsShared(filter) && !c.env.Upstream.SharedSubscriptions:
		return codeSharedMissing
	case needsEnvelope(o) && c.env.Upstream.Properties == config.PropertiesReject:
		return peer.CodeRejected
	}
	fits := c.filters.Subscribe(bridge.Subscription{
		Filter:            filter,
		ID:                in.Properties.Number(codec.SubscriptionIdentifier, 0),
		NoLocal:           o.NoLocal() && c.env.UsesEnvelope(),
		RetainAsPublished: o.RetainAsPublished() && c.env.UsesEnvelope(),
		RetainHandling:    o.RetainHandling(),
	})
	if !fits {
		return codeQuotaExceeded
	}
	return CodeAskBroker
}

// MergeCodes puts the broker's answers between sluice's own, and brings the table of filters up to date.
func (c *Client) MergeCodes(now time.Duration, r *requests.Request, ack *codec.Suback) []byte {
	c.changed = !c.env.Peers[turn.Client].ReadClosed()
	c.retainedAt = now
	fromBroker := ack.Codes
	for i, filter := range r.Filters {
		switch {
		case r.Codes[i] != CodeAskBroker:
		case ack.Type == codec.UNSUBACK:
			r.Codes[i] = peer.CodeSuccess
			c.filters.Left(filter)
		default:
			granted := len(fromBroker) > 0 && fromBroker[0] <= 2
			r.Codes[i] = peer.CodeFailure
			if granted {
				r.Codes[i] = fromBroker[0]
			}
			c.filters.Answered(filter, granted)
			fromBroker = fromBroker[min(1, len(fromBroker)):]
		}
	}
	return r.Codes
}
