package route

import (
	"context"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

func brokers(before *Brokers, addresses ...string) *Brokers {
	p, _ := New(config.Upstream{Addresses: addresses, Protocol: config.ProtocolAuto, Balance: config.BalanceHash}, before, hclog.NewNullLogger())
	return p
}

func TestOnlyAnMQTT5ConnackProvesMQTT5(t *testing.T) {
	for answer, want := range map[string]bool{
		"\x20\x03\x00\x00\x00": true, "\x20\x03\x00\x87\x00": true, "\x20\x02\x00\x01": false, "\x20\x03\x00\x84\x00": false,
		"\x20\x02\x00\x00": false, "": false, "HTTP/1.1 400": false,
	} {
		p := brokers(nil, mqtttest.Serve(t, func(_ context.Context, conn net.Conn) {
			_, _ = (&mqtttest.Peer{Conn: conn}).Next()
			_, _ = io.WriteString(conn, answer)
		}))
		if got, err := p.addresses[0].Speaks(t.Context(), codec.V5); got != want || err != nil {
			t.Errorf("%q: %v, %v", answer, got, err)
		}
	}
}

func TestALegacyBrokerIsRememberedOverAReloadAndOneClientTriesAgainNowAndThen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		old := brokers(nil, "a:1")
		old.addresses[0].Learn(codec.V311)
		a := brokers(old, "b:1", "a:1").addresses[1]
		first := a.Newest()
		time.Sleep(recheckPause)
		if got := fmt.Sprint(first, a.Newest(), a.Newest()); got != "3.1.1 5 3.1.1" {
			t.Errorf("clients try %s", got)
		}
	})
}

func TestEachClientKeepsItsBrokerFromReleaseToRelease(t *testing.T) {
	var homes strings.Builder
	for i := range 24 {
		homes.WriteString(brokers(nil, "a:1883", "b:1883", "c:1883").order(fmt.Sprint("client-", i))[0].name[:1])
	}
	if want := "bbaabcacabbcbabaacacbaac"; homes.String() != want {
		t.Errorf("got %s, want %s", &homes, want)
	}
}
