package proxy

import (
	"github.com/mqtt-sluice/sluice/proxy/internal/admission/unaccepted"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// place is a connection's part in the lobby of unaccepted sockets.
type place struct {
	*unaccepted.Socket
	handshakeMemory int // what its transport costs, which counts until the CONNECT is whole
}

// reportPlace ends an event of a connection that the broker has not accepted.
func (h *host) reportPlace() {
	switch memory := h.session.ConnectMemory(); {
	case h.session.Closed():
		h.place.Linger()
	case h.identified():
		h.place.Wait(memory)
	case memory > 0:
		h.place.SetMemory(h.place.handshakeMemory + memory)
	}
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

func (h *host) leaveLobby() {
	if h.place != nil {
		h.place.Remove()
	} else {
		h.services.unaccepted.RemoveAccepted()
	}
}
