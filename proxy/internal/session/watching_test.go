package session_test

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/tracing"
)

func openRig(cfg *config.Config) *rig {
	r := newSite(cfg).newRig()
	r.receive(client, encode(codec.V311, "CONNECT", words{}))
	r.dial(nil)
	r.receive(broker, encode(codec.V311, "CONNACK", words{}))
	return r
}

func TestAFloodIsCountedInFewCallsAndALoneLargeMessageExactly(t *testing.T) {
	const flood = 200_000
	r := openRig(plainConfig(config.Protocol311))
	calls := 0
	messages := map[string]int{}
	largeBytes := 0
	r.counted = func(topic string, n, bytes int) {
		calls++
		messages[topic] += n
		if topic == "large" {
			largeBytes += bytes
		}
	}
	pair := slices.Concat(encode(codec.V311, "PUBLISH", words{"qos": "0", "topic": "a"}), encode(codec.V311, "PUBLISH", words{"qos": "0", "topic": "b"}))
	large := encode(codec.V311, "PUBLISH", parseWords([]string{"qos=0", "topic=large", "payload=50000*x"}))
	r.receive(client, slices.Concat(bytes.Repeat(pair, flood/4), large))
	r.receive(client, bytes.Repeat(pair, flood/4))
	total := messages["a"] + messages["b"]
	if total > flood || total < flood-513 || min(messages["a"], messages["b"]) < flood/3 {
		t.Errorf("counted %v", messages)
	}
	if largeBytes != len(large) || calls > flood/100 {
		t.Errorf("%d bytes of the large message, in %d calls", largeBytes, calls)
	}
}

type steps []string

func (s *steps) Trace(_ time.Duration, step tracing.Step) {
	line := fmt.Sprintf("%s %v %d to %v %s %s", step.Action, step.Type, step.ID, step.To, step.Topic, step.Detail)
	*s = append(*s, strings.Join(strings.Fields(line), " "))
}

func TestATraceShowsWhatBecomesOfEachPacket(t *testing.T) {
	cfg := plainConfig(config.Protocol311)
	cfg.Policies.Default.ToBroker.Window = 1
	r := openRig(cfg)
	var got steps
	r.session.SetTracer(&got)
	packet := func(kind string, list ...string) []byte { return encode(codec.V311, kind, parseWords(list)) }
	r.receive(client, slices.Concat(packet("PUBLISH", "id=1"), packet("PUBLISH", "id=2"), packet("PUBLISH", "id=1", "dup")))
	r.receive(broker, packet("PUBACK", "id=1"))
	large := packet("PUBLISH", "id=7", "topic=large", "payload=100000*x")
	r.receive(broker, large[:1000])
	r.receive(broker, slices.Concat(large[1000:], packet("PUBACK", "id=2")))
	r.session.SetTracer(nil)
	r.receive(client, packet("PINGREQ"))
	want := steps{
		"received PUBLISH 1 to broker t", "sent PUBLISH 1 to broker t",
		"received PUBLISH 2 to broker t", "held PUBLISH 2 to broker t window",
		"received PUBLISH 1 to broker t", "stripped PUBLISH 1 to broker t",
		"received PUBACK 1 to client", "sent PUBLISH 2 to broker t", "sent PUBACK 1 to client",
		"received PUBLISH 7 to client large", "sent PUBLISH 7 to client large",
		"received PUBACK 2 to client", "sent PUBACK 2 to client",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got\n%s", strings.Join(got, "\n"))
	}
}
