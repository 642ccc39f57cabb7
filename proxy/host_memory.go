package proxy

import (
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// Wake implements memory.Holder.
func (h *host) Wake() { h.link.Wake() }

// Evict implements memory.Holder.
func (h *host) Evict(detail string) {
	h.link.Post(func(t *turn.Turn) { h.session.Abort(t, reason.MemoryLimit, detail) })
}

func (h *host) reportMemory() {
	held := h.session.Memory()
	if before := h.heldBytes; held != before {
		h.heldBytes = held
		h.services.memory.Changed(held < before)
	}
}
