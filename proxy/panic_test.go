package proxy

import (
	"context"
	"net"
	"strings"
	"testing"

	"github.com/hashicorp/go-hclog"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/internal/mqtttest"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

func TestAPanicEndsOneConnectionAndReturnsItsCredit(t *testing.T) {
	for _, driver := range []string{"loop", "goroutines"} {
		t.Run(driver, func(t *testing.T) {
			t.Setenv("SLUICE_DRIVER", driver)
			swallowed := make(chan struct{})
			cfg, err := config.Simple(mqtttest.Serve(t, func(_ context.Context, conn net.Conn) {
				if p, id, ok := mqtttest.Welcome(conn); ok {
					if id == "victim" {
						_, _ = p.Next()
						close(swallowed)
					}
					p.Receive(nil)
				}
			}), "127.0.0.1:0")
			mqtttest.Check(t, err)
			cfg.Upstreams[0].MaxInflight = 1
			var log strings.Builder
			s, err := New(cfg, hclog.New(&hclog.LoggerOptions{Output: &log}), "test")
			mqtttest.Check(t, err)
			ctx, stop := context.WithCancel(t.Context())
			defer stop()
			drained := make(chan error, 1)
			go func() { drained <- s.Run(ctx) }()

			send := func(id string) *mqtttest.Peer {
				p := mqtttest.Dial(t, s.Addr("mqtt").String(), mqtttest.Hello(codec.V5, id))
				p.Publish(codec.Publish{Topic: []byte("t"), QoS: 1, ID: 1})
				mqtttest.Check(t, p.Flush())
				return p
			}
			victim := send("victim")
			<-swallowed
			link := s.registry.all()[0].host.link
			neighbour := send("neighbour")
			link.Post(func(*turn.Turn) { panic("planted") })
			neighbour.Expect(t, codec.PUBACK)
			if bye := victim.Expect(t, codec.DISCONNECT); !strings.Contains(string(bye.Body), "internal_error") {
				t.Errorf("the victim is told %q", bye.Body)
			}
			_, _ = victim.Close(), neighbour.Close()
			stop()
			if err := <-drained; err != nil || !strings.Contains(log.String(), "panic=planted") || s.state.Memory.Used() != 0 {
				t.Errorf("%v, with %d bytes held and the log\n%s", err, s.state.Memory.Used(), &log)
			}
		})
	}
}
