package session_test

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/tracing"
)

// pairing is the versions of a client and its broker.
type pairing struct {
	versions [2]codec.Version
	protocol config.Protocol
}

var (
	samePairings = []pairing{
		{[2]codec.Version{codec.V311, codec.V311}, config.Protocol311},
		{[2]codec.Version{codec.V5, codec.V5}, config.Protocol5},
		{[2]codec.Version{codec.V31, codec.V31}, config.Protocol31},
		{[2]codec.Version{codec.V31, codec.V311}, config.Protocol311},
	}
	bridgedPairing = pairing{[2]codec.Version{codec.V5, codec.V311}, config.Protocol311}
)

func (p pairing) open(cfg *config.Config, connect words) *rig {
	r := newSite(cfg).newRig()
	r.receive(client, encode(p.versions[client], "CONNECT", connect))
	r.dial(nil)
	r.receive(broker, encode(p.versions[broker], "CONNACK", words{"alias_maximum": "4"}))
	return r
}

// countedInRun reports whether the message that the host is being told of is passing in a run. Nothing else shows it.
func countedInRun() bool {
	var callers [8]uintptr
	n := runtime.Callers(0, callers[:])
	return slices.ContainsFunc(callers[:n], func(pc uintptr) bool {
		return strings.HasSuffix(runtime.FuncForPC(pc-1).Name(), ".PassRun")
	})
}

// ignoredTrace is an option that changes nothing, but that every message takes the ordinary path.
type ignoredTrace struct{}

func (ignoredTrace) Trace(time.Duration, tracing.Step) {}

func TestQoS0PassesInRunsWithTheDefaultSettings(t *testing.T) {
	for _, p := range samePairings {
		for _, from := range sides {
			r := p.open(plainConfig(p.protocol), words{})
			passesInRun := func() (inRun bool) {
				r.counted = func(string, int, int) { inRun = countedInRun() }
				r.receive(from, encode(p.versions[from], "PUBLISH", words{"qos": "0"}))
				return inRun
			}
			atFirst := passesInRun()
			r.session.SetTracer(ignoredTrace{})
			traced := passesInRun()
			r.session.SetTracer(nil)
			afterwards := passesInRun()
			if !atFirst || traced || !afterwards {
				t.Errorf("%v, from the %v: in a run at first %t, while traced %t, afterwards %t", p.versions, from, atFirst, traced, afterwards)
			}
		}
	}
}

// variations are the settings that bear on a QoS 0 message.
var variations = []func(p *policy.Policy, u *config.Upstream, connect words){
	func(p *policy.Policy, _ *config.Upstream, _ words) { p.Mode = policy.Observe },
	func(p *policy.Policy, _ *config.Upstream, _ words) { p.Strict = true },
	func(p *policy.Policy, _ *config.Upstream, _ words) { p.MaxPacketSize = 5000 },
	func(p *policy.Policy, _ *config.Upstream, _ words) {
		p.Mode = policy.Observe
		p.MaxPacketSize = 150
	},
	func(p *policy.Policy, _ *config.Upstream, _ words) { p.MaximumQoS = 0 },
	func(p *policy.Policy, _ *config.Upstream, _ words) { p.ToBroker.Window = 1 },
	func(p *policy.Policy, _ *config.Upstream, _ words) { p.ToBroker.QoS0 = policy.QoS0Pass },
	func(p *policy.Policy, _ *config.Upstream, _ words) { p.ToClient.QoS0 = policy.QoS0Drop },
	func(p *policy.Policy, _ *config.Upstream, _ words) { p.ToBroker.Rates.MessagesPerSecond = 20 },
	func(p *policy.Policy, _ *config.Upstream, _ words) { p.Backpressure = lagOf(4, "#") },
	func(_ *policy.Policy, u *config.Upstream, _ words) { u.Properties = config.PropertiesEnvelope },
	func(_ *policy.Policy, _ *config.Upstream, connect words) { connect["alias_maximum"] = "2" },
	func(_ *policy.Policy, _ *config.Upstream, connect words) { connect["max_packet"] = "300" },
}

// randomStream is mostly plain QoS 0 messages, with everything among them that ends a run.
func randomStream(random *rand.Rand, v codec.Version, from turn.Side) (stream []byte) {
	for id := 1; id <= 100; id++ {
		kind := "PUBLISH"
		w := words{"qos": "0", "topic": fmt.Sprint("t/", random.IntN(4)), "payload": strings.Repeat("x", random.IntN(200))}
		switch random.IntN(40) {
		case 0:
			w["retain"] = ""
		case 1:
			w["dup"] = ""
		case 2:
			w["user"] = "v"
		case 3:
			w["payload"] = "\xf5SLU"
		case 4:
			w["qos"] = "1"
			w["id"] = fmt.Sprint(id)
		case 5:
			kind = [2]string{client: "PINGREQ", broker: "PINGRESP"}[from]
			w = words{}
		case 6:
			w["payload"] = strings.Repeat("x", random.IntN(5500))
		case 7:
			if id > 90 { // it may end the connection
				w["topic"] = ""
			}
		}
		stream = append(stream, encode(v, kind, w)...)
	}
	return stream
}

// crossing is all that can be seen of some traffic from outside the session.
type crossing struct {
	output   [2]string
	samples  string
	counters string
	status   string
}

// cross plays the settings and the traffic that a seed stands for. It reports whether any message passed in a run.
func cross(seed uint64, tracer tracing.Tracer) (seen crossing, usedRuns bool) {
	random := rand.New(rand.NewPCG(seed, 0))
	p := bridgedPairing
	if i := random.IntN(len(samePairings) + 1); i < len(samePairings) {
		p = samePairings[i]
	}
	cfg := plainConfig(p.protocol)
	connect := words{}
	for _, vary := range variations {
		if random.IntN(5) == 0 {
			vary(cfg.Policies.Default, &cfg.Upstreams[0], connect)
		}
	}
	r := p.open(cfg, connect)
	r.session.SetTracer(tracer)
	var output [2]strings.Builder
	r.output = func(to turn.Side, packet []byte) { output[to].Write(packet) }
	r.counted = func(topic string, messages, size int) {
		seen.samples += fmt.Sprintln(topic, messages, size)
		usedRuns = usedRuns || countedInRun()
	}

	streams := [2][]byte{randomStream(random, p.versions[client], client), randomStream(random, p.versions[broker], broker)}
	for len(streams[client])+len(streams[broker]) > 0 {
		from := sides[random.IntN(2)]
		cut := min(1+random.IntN(1<<random.IntN(13)), len(streams[from]))
		if cut > 0 && r.ended[from] == turn.Stay {
			r.receive(from, streams[from][:cut])
		}
		streams[from] = streams[from][cut:]
		r.wait(time.Duration(random.IntN(50)) * time.Millisecond)
	}
	seen.output = [2]string{output[client].String(), output[broker].String()}
	seen.counters = fmt.Sprintf("%+v", &r.counters)
	seen.status = fmt.Sprintf("%+v, next due at %v", r.status(), r.wants.Deadline)
	return seen, usedRuns
}

func TestRunsAndTheOrdinaryPathGiveTheSameBytesAndCounters(t *testing.T) {
	const seeds = 300
	withRuns := 0
	for seed := range uint64(seeds) {
		fast, usedRuns := cross(seed, nil)
		ordinary, _ := cross(seed, ignoredTrace{})
		if fast != ordinary {
			t.Fatalf("seed %d: with runs\n%q\nand without\n%q", seed, fast, ordinary)
		}
		if usedRuns {
			withRuns++
		}
	}
	if withRuns < seeds/3 {
		t.Errorf("only %d of %d seeds had a run", withRuns, seeds)
	}
}
