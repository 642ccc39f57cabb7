package proxy

import (
	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/ledger"
)

// Remember implements session.Host.
func (h *host) Remember(r ledger.Record) {
	u := h.listener.upstream.cfg
	whose := ledger.Key{Upstream: u.Name, ClientID: h.entry.ID(), Username: h.client.Username}
	switch records := h.services.records(u); {
	case records == nil:
	case h.ticket == 0:
		h.ticket = records.Open(whose, r)
	default:
		records.Update(whose, h.ticket, r)
	}
}

// DroppedProperties implements session.Host.
func (h *host) DroppedProperties(in codec.Type) {
	fields := append(h.logFields(), "packet", in.String(), "properties", string(h.listener.upstream.cfg.Properties))
	h.services.events.warn(propertiesDropped, "dropped MQTT 5 properties or options that the broker cannot carry", fields...)
}
