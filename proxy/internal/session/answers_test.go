package session_test

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/bridge"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/ledger"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

func (c *conversation) host(answer string, w words) {
	var record *ledger.Record
	if w.has("ends") {
		record = &ledger.Record{End: c.state.Epoch.Add(c.now + c.duration(w["ends"]))}
		record.Subscriptions = bridge.NewJournal(bridge.Subscription{
			Filter:         "t",
			ID:             uint32(w.number("sub_id", 0)),
			RetainHandling: byte(w.number("retain_handling", 0)),
		})
		record.InDoubt = w.has("in_doubt")
	}
	if answer == "dialled" {
		c.dial(record)
		return
	}
	c.event(func(t *turn.Turn) {
		switch answer {
		case "unreachable":
			c.session.Refuse(t, reason.BrokerUnreachable, "")
		case "drain":
			c.session.Drain(t, t.Now+20*time.Second, !w.has("no_wills"))
		case "cancel-will":
			c.session.CancelWill(t, w.has("live"))
		case "evict":
			c.session.Abort(t, reason.MemoryLimit, "")
		default:
			c.fail("no such answer")
		}
	})
}
