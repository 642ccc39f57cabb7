package admission

import (
	"context"
	"fmt"

	"github.com/mqtt-sluice/sluice/proxy/internal/route"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/handshake"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// Redial connects to the same address again. After a silent close, an address that proves to speak
// the version that it closed on is not dialled.
func (e *Entry) Redial(via Route, why handshake.Dial) {
	ctx := e.beginDial()
	address := e.address
	e.inBackground(func() { e.redial(ctx, via, address, why) })
}

func (e *Entry) redial(ctx context.Context, via Route, address *route.Address, why handshake.Dial) {
	if closedOn := why.ClosedOn(); closedOn != 0 {
		speaks, err := address.Speaks(ctx, closedOn)
		if err != nil {
			e.refuse(reason.BrokerUnreachable, err.Error())
			return
		}
		if speaks {
			e.refuse(reason.BrokerClosed, fmt.Sprintf("the broker speaks MQTT %v, and closed on this client's CONNECT", closedOn))
			return
		}
	}
	conn, err := address.Dial(ctx, via.Source, via.Local, via.Certificate.ProxyFields()...)
	if err != nil {
		e.refuse(reason.BrokerUnreachable, err.Error())
		return
	}
	e.attach(conn, address, nil)
}
