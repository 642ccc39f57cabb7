package proxy

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/admin/closes"
	"github.com/mqtt-sluice/sluice/proxy/internal/admin/top"
	"github.com/mqtt-sluice/sluice/proxy/internal/admin/trace"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// This file is a connection's part in what an operator can look up: top, the log of closes, and traces.

// Count implements session.Host.
func (h *host) Count(to turn.Side, topic []byte, messages, bytes int) {
	h.services.top.Shard(h.link.Shard()).Count(top.Sample{
		Delivered: to == turn.Client, Topic: topic, ClientID: h.entry.ID(), Username: h.client.Username, Messages: messages, Bytes: bytes,
	})
}

func (h *host) countConnect() {
	h.services.top.Shard(h.link.Shard()).CountConnect(h.client.ID, h.client.Username, h.client.Source)
}

// recordClose adds the connection's end to the log of closes, and to the traces that follow it.
func (h *host) recordClose(r reason.Reason, detail string) {
	now := time.Now()
	c := closes.Close{
		At: now, Lasted: now.Sub(h.services.state.Epoch) - h.arrived,
		ClientID: h.clientID(), Username: h.client.Username, Source: h.source, Listener: h.client.Listener,
		Accepted: h.place == nil, Reason: r, Detail: detail,
	}
	if h.identified() {
		c.Policy = h.policy.Name
	}
	if r == reason.TakenOver || r == reason.Superseded {
		c.NewSource, _ = h.entry.Successor()
	}
	h.services.closeLog.Add(c)
	if tap := h.tap(); tap != nil {
		tap.Closed(now, r, detail)
	}
}

// tap returns the way to the traces that follow this connection, or nil if none does.
func (h *host) tap() *trace.Tap {
	if !h.identified() {
		return nil
	}
	return h.services.traces.Tap(h.services.state.Epoch, h.clientID(), h.client.Username, h.source)
}

// retrace follows the start or the end of a trace.
func (h *host) retrace() {
	if tap := h.tap(); tap != nil {
		h.session.SetTracer(tap)
	} else {
		h.session.SetTracer(nil) // a nil *Tap would not be a nil Tracer
	}
}
