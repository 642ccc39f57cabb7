package proxy

import "github.com/mqtt-sluice/sluice/codec"

// Newest implements session.Host.
func (h *host) Newest() codec.Version { return h.entry.Address().Newest() }

// Learn implements session.Host.
func (h *host) Learn(v codec.Version) { h.entry.Address().Learn(v) }

// brokerWatch is a connection's part in the health of its broker's address.
type brokerWatch struct{}

// reportBrokerHealth ends an event.
func (h *host) reportBrokerHealth() {}

// endBrokerWatch is the last call.
func (h *host) endBrokerWatch() {}
