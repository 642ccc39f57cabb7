package admission

import (
	"context"

	"github.com/mqtt-sluice/sluice/proxy/internal/reason"
	"github.com/mqtt-sluice/sluice/proxy/internal/route"
	"github.com/mqtt-sluice/sluice/proxy/internal/session"
)

// Redial connects to the same address again. After a silent close, an address that proves to speak MQTT 5 is not dialled.
func (e *Entry) Redial(via Route, why session.Dial) {
	onlyIfLegacy := why == session.DialIfLegacy
	ctx := e.beginDial()
	address := e.address
	e.inBackground(func() { e.redial(ctx, via, address, onlyIfLegacy) })
}

func (e *Entry) redial(ctx context.Context, via Route, address *route.Address, onlyIfLegacy bool) {
	if onlyIfLegacy {
		speaksV5, err := address.SpeaksV5(ctx)
		if err != nil {
			e.refuse(reason.BrokerUnreachable, err.Error())
			return
		}
		if speaksV5 {
			e.refuse(reason.BrokerClosed, "the broker speaks MQTT 5, and closed on this client's CONNECT")
			return
		}
	}
	conn, err := address.Dial(ctx, via.Source, via.Local)
	if err != nil {
		e.refuse(reason.BrokerUnreachable, err.Error())
		return
	}
	e.attach(conn, address, nil)
}
