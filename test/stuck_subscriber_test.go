package test

import (
	"bytes"
	"testing"

	"github.com/mqtt-sluice/sluice/codec"
	. "github.com/mqtt-sluice/sluice/internal/mqtttest"
)

func TestASubscriberThatNeverReadsStaysWithinItsBoundWhileOthersAreServed(t *testing.T) {
	t.Parallel()
	const (
		messages = 800
		size     = 32 << 10
		// This is the default buffer and one read, with room for the message that the two others are passing.
		bound = 2 * mib
	)
	for name, qos := range map[string]byte{"QoS 0": 0, "QoS 1": 1} {
		t.Run(name, func(t *testing.T) {
			s := start(t, before(Mosquitto(t, defaultQueue).Address))
			subscriber := func(id string) *Peer {
				hello := Hello(codec.V5, id)
				hello.Properties = hello.Properties.WithNumber(codec.ReceiveMaximum, 65535)
				p := Dial(t, s.Address, hello)
				p.Subscribe("frames", codec.Options(qos))
				p.Expect(t, codec.SUBACK)
				return p
			}
			subscriber("stuck")
			healthy := subscriber("healthy")
			camera := Dial(t, s.Address, Hello(codec.V311, "camera"))

			most := 0.0
			for n := range messages {
				frame := bytes.Repeat([]byte{byte(n)}, size)
				camera.Publish(codec.Publish{Topic: []byte("frames"), QoS: 1, ID: 1, Payload: frame})
				camera.Expect(t, codec.PUBACK)
				m, _ := healthy.Answer(healthy.Expect(t, codec.PUBLISH))
				if !bytes.Equal(m.Payload, frame) {
					t.Fatalf("the healthy subscriber's message %d is not the one that was sent", n)
				}
				if n%100 == 99 {
					most = max(most, s.Metric("sluice_memory_used_bytes"))
				}
			}
			s.AwaitMetric(1, "sluice_paused_connections", "to_client")
			if most > bound {
				t.Errorf("sluice held %.0f bytes, which is more than %d", most, bound)
			}
			same(t, "connections", s.Metric("sluice_connections"), 3)
		})
	}
}
