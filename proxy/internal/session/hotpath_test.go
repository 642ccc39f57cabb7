package session_test

import (
	"testing"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
)

// exchange returns a function that carries one QoS 1 PUBLISH and its PUBACK to a 3.1.1 broker and back.
func exchange(tb testing.TB, v codec.Version) func() {
	r := newSite(plainConfig(config.Protocol311)).newRig()
	r.receive(client, encode(v, "CONNECT", words{}))
	r.dial(nil)
	r.receive(broker, encode(codec.V311, "CONNACK", words{}))
	publish, ack := encode(v, "PUBLISH", parseWords([]string{"id=1", "payload=64*x"})), encode(codec.V311, "PUBACK", words{"id": "1"})
	return func() {
		r.receive(client, publish)
		sent := len(r.turn.Out[broker])
		if r.receive(broker, ack); sent == 0 || len(r.turn.Out[client]) != len(ack) {
			tb.Fatal("the message or its ack did not cross")
		}
	}
}

func TestAMessageWithFreeCreditAllocatesNothing(t *testing.T) {
	for _, v := range []codec.Version{codec.V311, codec.V5} {
		if n := testing.AllocsPerRun(1000, exchange(t, v)); n != 0 {
			t.Errorf("MQTT %v: %v allocations for a PUBLISH and its PUBACK", v, n)
		}
	}
}

func BenchmarkPublishAndAck(b *testing.B) {
	for _, v := range []codec.Version{codec.V311, codec.V5} {
		b.Run(v.String()+" to 3.1.1", func(b *testing.B) {
			b.ReportAllocs()
			for once := exchange(b, v); b.Loop(); {
				once()
			}
		})
	}
}
