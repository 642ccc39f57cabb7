package proxy

import (
	"sync/atomic"

	"github.com/mqtt-sluice/sluice/proxy/internal/reason"
	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

// memoryReport is what the memory keeper may read of a connection, from its own goroutine.
type memoryReport struct {
	heldBytes atomic.Int64
}

// Starved implements session.Host.
func (h *host) Starved(accepted bool) { h.services.memory.Starved(h, accepted) }

// Stuck implements session.Host.
func (h *host) Stuck() { h.services.memory.Stuck() }

// HeldBytes implements memory.Holder.
func (h *host) HeldBytes() int64 { return h.memory.heldBytes.Load() }

// Wake implements memory.Holder.
func (h *host) Wake() { h.link.Wake() }

// Evict implements memory.Holder.
func (h *host) Evict(detail string, done func()) {
	posted := h.link.Post(func(t *turn.Turn) {
		defer done()
		h.session.Abort(t, reason.MemoryLimit, detail)
	})
	if !posted {
		done()
	}
}

func (h *host) reportMemory() {
	held := int64(h.session.Memory())
	if before := h.memory.heldBytes.Load(); held != before {
		h.memory.heldBytes.Store(held)
		h.services.memory.Changed(held < before)
	}
}

func (h *host) endMemoryReport() {
	h.reportMemory()
	h.services.memory.Forget(h)
}
