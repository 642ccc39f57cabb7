package proxy

import (
	"github.com/mqtt-sluice/sluice/proxy/internal/admission/unaccepted"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// place is a connection's part in the pool of unaccepted sockets. It remembers what the pool has been told,
// so that an event which changes nothing takes no lock.
type place struct {
	*unaccepted.Socket
	handshakeMemory int // what its transport costs, which counts until the CONNECT is whole
	memory          int
	waiting         bool
	lingering       bool
}

// reportPlace ends an event of a connection that the broker has not accepted.
func (h *host) reportPlace() {
	p := h.place
	memory := h.session.ConnectMemory()
	switch {
	case p.lingering:
	case h.session.Closed():
		p.lingering = true
		p.Linger()
	case h.identified() && (!p.waiting || memory != p.memory):
		p.waiting = true
		p.Wait(memory)
	case memory != p.memory:
		p.SetMemory(p.handshakeMemory + memory)
	}
	p.memory = memory
}

// shed closes the connection at once, without lingering, as its descriptor is wanted. Any goroutine may call it.
func (h *host) shed(short unaccepted.Shortage) {
	h.link.Post(func(t *turn.Turn) {
		if h.place == nil { // the broker has accepted it meanwhile
			return
		}
		h.session.Abort(t, reason.CrowdedOut, h.services.explainShortage(short))
		h.link.Close()
	})
}

func (h *host) leavePool() {
	if h.place != nil {
		h.place.Remove()
	} else {
		h.services.unaccepted.RemoveAccepted()
	}
}
