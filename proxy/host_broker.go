package proxy

import (
	"sync/atomic"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/route"
)

// pingsPerRound is how many connections at a time are asked to ping a silent broker.
const pingsPerRound = 4

// Newest implements session.Host.
func (h *host) Newest() codec.Version { return h.entry.Address().Newest() }

// Learn implements session.Host.
func (h *host) Learn(v codec.Version) { h.entry.Address().Learn(v) }

// Infer implements session.Host.
func (h *host) Infer(v codec.Version) { h.entry.Address().Infer(v) }

// brokerWatch is a connection's part in the health of its broker's address. It is what the connection
// has last reported, so that an event which changes nothing reports nothing.
type brokerWatch struct {
	// These two are also read by the goroutine that watches the address.
	traffic  atomic.Pointer[route.Traffic] // nil until the dial
	pingable atomic.Bool

	heardAt uint32 // the low bits are enough to see a change
	waiting bool
}

// reportBrokerHealth ends an event.
func (h *host) reportBrokerHealth() {
	w := &h.watch
	traffic := w.traffic.Load()
	if traffic == nil {
		h.beginBrokerWatch()
		return
	}
	health := h.session.BrokerHealth()
	if heardAt := uint32(health.HeardAt); heardAt != w.heardAt {
		w.heardAt = heardAt
		if !health.Backlogged {
			traffic.NoteAnswer(h.link.Shard())
		}
	}
	if health.Pingable != w.pingable.Load() {
		w.pingable.Store(health.Pingable)
	}
	h.setWaiting(health.Owes)
}

// beginBrokerWatch makes the first report, if the broker has been dialled.
func (h *host) beginBrokerWatch() {
	address := h.entry.Address()
	if address == nil {
		return
	}
	h.watch.traffic.Store(address.Traffic())
	h.setWaiting(h.session.BrokerHealth().Owes)
	if address.Bypassed() {
		h.entry.Seat().Bypassed()
	}
}

func (h *host) setWaiting(waiting bool) {
	w := &h.watch
	if waiting == w.waiting {
		return
	}
	w.waiting = waiting
	if waiting {
		w.traffic.Load().BeginWait(h.link.Shard())
	} else {
		w.traffic.Load().EndWait(h.link.Shard())
	}
}

// endBrokerWatch is the last call.
func (h *host) endBrokerWatch() {
	h.setWaiting(false)
	if !h.identified() {
		h.listener.upstream.brokers.NoteEmptyConnection()
	}
}

// brokerConnections implements route.Connections.
type brokerConnections struct{ registry *registry }

func (b brokerConnections) Ping(address *route.Traffic) bool {
	asked := 0
	for _, c := range b.registry.all() { // in a different order each time
		w := &c.host.watch
		if w.traffic.Load() != address || !w.pingable.Load() {
			continue
		}
		c.post(func(t *turn.Turn) { c.TestBroker(t) })
		asked++
		if asked == pingsPerRound {
			break
		}
	}
	return asked > 0
}

func (b brokerConnections) Bypass(address *route.Traffic) {
	for _, c := range b.registry.all() {
		if c.host.watch.traffic.Load() == address {
			c.post(func(*turn.Turn) { c.host.entry.Seat().Bypassed() })
		}
	}
}
