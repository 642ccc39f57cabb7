package legacy

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/session/ledger"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
)

// Resume gives a resumed session the subscription options from its record, which may be nil.
// told says that the client is told of its session. If not, it takes each of its subscriptions for new.
func (c *Client) Resume(record *ledger.Record, told bool) {
	if record == nil {
		c.filters.Resume(nil, false)
		return
	}
	certain := told && !record.InDoubt
	c.filters.Resume(record.Subscriptions, certain)
}

// OpenRecord writes the record of a connection that the broker has just accepted.
func (c *Client) OpenRecord(now time.Duration, effect ledger.Effect) {
	c.effect = effect
	c.retainedAt = now
	c.writeRecord(now, true)
}

// UpdateRecord writes the record if the subscriptions have changed. c may be nil.
func (c *Client) UpdateRecord(now time.Duration) {
	if c != nil && c.changed {
		c.writeRecord(now, true)
	}
}

// CloseRecord writes the record of a client that has just gone. c may be nil.
func (c *Client) CloseRecord(now time.Duration) {
	if c != nil {
		c.writeRecord(now, false)
	}
}

// writeRecord gives only a session that the broker would keep too long an end.
func (c *Client) writeRecord(now time.Duration, connected bool) {
	c.changed = false
	if !c.env.KeepsRecords() {
		return
	}
	r := ledger.Record{Effect: c.effect}
	if c.effect.Persists {
		r.Timed = true
		r.Interval = c.expiry
		r.Subscriptions = c.filters.Journal()
		r.Connected = connected
		if !connected && c.expiry != NeverExpires {
			r.End = c.env.Wall(now).Add(peer.Seconds(c.expiry))
		}
	}
	c.env.Host.Remember(r)
}
