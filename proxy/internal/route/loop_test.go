package route

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"testing"

	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

func TestADialThatReachesAListenerOfItsOwnUpstreamIsALoop(t *testing.T) {
	reached := netip.MustParseAddrPort(mqtttest.Serve(t, func(context.Context, net.Conn) {}))
	for bound, isLoop := range map[string]bool{"127.0.0.1": true, "0.0.0.0": true, "::": true, "::ffff:127.0.0.1": true, "127.0.0.2": false} {
		p := brokers(nil, reached.String())
		p.SetListeners([]Listener{{Bound: netip.AddrPortFrom(netip.MustParseAddr(bound), reached.Port()), Upstream: p}})
		conn, _, err := p.Dial(t.Context(), "client", netip.AddrPort{}, netip.AddrPort{})
		if err == nil {
			_ = conn.Close()
		}
		if (err != nil) != isLoop || p.Ready() == isLoop {
			t.Errorf("with a listener on %s: %v, and ready is %t", bound, err, p.Ready())
		}
	}
}

func TestAChainIsALoopOnlyIfItCannotEndAtABroker(t *testing.T) {
	front := brokers(nil, "back:1")
	back := brokers(nil, "broker:1", "front:1")
	front.addresses[0].leadsTo.Store(back)
	back.addresses[1].leadsTo.Store(front)
	if front.addresses[0].leadsOnlyBack() {
		t.Error("the way to the broker is taken for a loop")
	}
	if !back.addresses[1].leadsOnlyBack() {
		t.Error("the way back is not taken for a loop")
	}
	back.addresses[0].noteUnreachable(errors.New("refused"))
	if !front.addresses[0].leadsOnlyBack() {
		t.Error("a broker that is down is taken for a way out")
	}
}
