package proxy

import (
	"github.com/mqtt-sluice/sluice/proxy/internal/reason"
	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

// memoryReport is how much the memory keeper last heard that a connection holds.
type memoryReport struct {
	heldBytes int
}

// Wake implements memory.Holder.
func (h *host) Wake() { h.link.Wake() }

// Evict implements memory.Holder.
func (h *host) Evict(detail string) {
	h.link.Post(func(t *turn.Turn) { h.session.Abort(t, reason.MemoryLimit, detail) })
}

func (h *host) reportMemory() {
	held := h.session.Memory()
	if before := h.memory.heldBytes; held != before {
		h.memory.heldBytes = held
		h.services.memory.Changed(held < before)
	}
}

func (h *host) endMemoryReport() { h.reportMemory() }
