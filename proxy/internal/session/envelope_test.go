package session_test

import (
	"bytes"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

func TestAnyPayloadComesOutOfTheEnvelopeAsItWentIn(t *testing.T) {
	versions := rapid.SampledFrom([]codec.Version{codec.V31, codec.V311, codec.V5})
	pieces := rapid.OneOf(rapid.SliceOfN(rapid.Byte(), 0, 9), rapid.SampledFrom([][]byte{[]byte("\xf5SLU"), []byte("\xf5SLU\x01\x00\x00\x00\x00\x00")}))
	rapid.Check(t, func(t *rapid.T) {
		cfg := plainConfig(config.Protocol311)
		cfg.Upstreams[0].Properties = config.PropertiesEnvelope
		m := codec.Publish{Topic: []byte("t"), Payload: slices.Concat(rapid.SliceOf(pieces).Draw(t, "payload")...), Retain: rapid.Bool().Draw(t, "retain")}
		if rapid.Bool().Draw(t, "properties") {
			m.Properties = m.Properties.WithUser([]byte("k"), []byte("v"))
		}
		want := m.Payload
		for _, from := range sides {
			r, v := newSite(cfg).newRig(), [2]codec.Version{versions.Draw(t, "version"), codec.V311}
			r.receive(client, encode(v[client], "CONNECT", words{}))
			r.dial(nil)
			r.receive(broker, encode(codec.V311, "CONNACK", words{}))
			in := m.Append(nil, v[from])
			m = codec.Publish{}
			r.output = func(to turn.Side, packet []byte) {
				h, _ := codec.ReadHeader(packet)
				_ = m.Decode(v[to], h, bytes.Clone(packet[h.Len:]))
			}
			r.receive(from, in)
		}
		if string(m.Topic) != "t" || !bytes.Equal(m.Payload, want) {
			t.Fatalf("it came out as %q", m.Payload)
		}
	})
}
