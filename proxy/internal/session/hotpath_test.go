package session_test

import (
	"bytes"
	"fmt"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/policy"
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

// protectedExchange returns a function that carries one QoS 1 message from a publisher to one of some protected subscribers,
// with its acks and the ping that proves the last. Each subscriber has a filter of its own.
func protectedExchange(tb testing.TB, subscribers int) func() {
	s := newSite(plainConfig(config.Protocol311))
	connect := func(b *policy.Backpressure) *rig {
		r, own := s.newRig(), policy.Default()
		own.Backpressure, r.policy = b, &own
		r.receive(client, encode(codec.V311, "CONNECT", words{}))
		r.dial(nil)
		r.receive(broker, encode(codec.V311, "CONNACK", words{}))
		return r
	}
	var subscriber *rig
	for i := range subscribers {
		subscriber = connect(lagOf(4, fmt.Sprintf("site/%04d/+/power/#", subscribers-1-i)))
	}
	publisher := connect(nil)
	publish := encode(codec.V311, "PUBLISH", words{"id": "1", "topic": "site/0000/pump/power"})
	ack, pong := encode(codec.V311, "PUBACK", words{"id": "1"}), encode(codec.V311, "PINGRESP", words{})
	return func() {
		publisher.receive(client, publish)
		sent := len(publisher.turn.Out[broker])
		publisher.receive(broker, ack)
		subscriber.receive(broker, publish)
		subscriber.receive(client, ack)
		pinged := len(subscriber.turn.Out[broker]) > len(ack)
		if subscriber.receive(broker, pong); sent == 0 || !pinged {
			tb.Fatal("the message was held, or its ack was not proved")
		}
	}
}

func TestAMessageWithRoomInItsLagAllocatesNothing(t *testing.T) {
	if n := testing.AllocsPerRun(1000, protectedExchange(t, 1000)); n != 0 {
		t.Errorf("%v allocations for a message to a protected subscriber", n)
	}
}

func BenchmarkProtectedFilters(b *testing.B) {
	for _, filters := range []int{10, 1000} {
		b.Run(fmt.Sprint(filters), func(b *testing.B) {
			b.ReportAllocs()
			for once := protectedExchange(b, filters); b.Loop(); {
				once()
			}
		})
	}
}

// BenchmarkBatch is the sessions' part in the relay benchmark's burst and qos0: one read of messages, and one of their acks.
func BenchmarkBatch(b *testing.B) {
	for name, batch := range map[string]struct{ qos0, qos1 int }{"burst": {0, 16}, "qos0": {63, 1}} {
		b.Run(name, func(b *testing.B) {
			r := openRig(plainConfig(config.Protocol311))
			message := func(qos, id int) []byte {
				return encode(codec.V311, "PUBLISH", parseWords([]string{fmt.Sprint("qos=", qos), fmt.Sprint("id=", id), "topic=site/line/sensor", "payload=64*x"}))
			}
			messages := bytes.Repeat(message(0, 0), batch.qos0)
			var acks []byte
			for id := 1; id <= batch.qos1; id++ {
				messages = append(messages, message(1, id)...)
				acks = append(acks, encode(codec.V311, "PUBACK", words{"id": fmt.Sprint(id)})...)
			}
			for b.Loop() {
				r.session.Receive(r.begin(), client, messages)
				r.session.Settle(&r.turn)
				r.now += time.Microsecond
				r.session.Receive(r.begin(), broker, acks)
				r.session.Settle(&r.turn)
			}
			if len(r.turn.Out[client]) != len(acks) {
				b.Fatal("the acks did not cross")
			}
		})
	}
}
