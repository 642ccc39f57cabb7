package main

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// way is how the clients reach the broker.
type way struct {
	name     string
	title    string // in the table and the chart
	direct   bool
	settings string // what is added to sluice's defaults
}

var ways = []way{
	{name: "direct", title: "direct", direct: true},
	{name: "defaults", title: "sluice with no setting"},
	{name: "backpressure", title: "sluice with backpressure", settings: `policy "consumer" {
  match {
    client_id = ["consumer"]
  }
  backpressure {}
}`},
}

func (s storm) String() string  { return s.name }
func (b broker) String() string { return b.name }
func (w way) String() string    { return w.name }

// stormFlags are the flags of the storms and report commands. The first three are lists of names.
type stormFlags struct {
	storms, brokers, ways string
	out                   string
}

// result is one run. The file that -out writes is a list of them.
type result struct {
	Storm  string `json:"storm"`
	Broker string `json:"broker"`
	Way    string `json:"way"`
	outcome
	BrokerMiB float64 `json:"broker_mib"` // peak resident memory
	SluiceMiB float64 `json:"sluice_mib"` // of the largest replica
}

// cell is one row of the table.
type cell struct {
	storm  storm
	broker broker
	way    way
}

// cellsOf puts the ways of one storm and broker next to each other, so that they are measured close in time.
// It leaves out a storm at the broker that cannot play it.
func cellsOf(storms []storm, brokers []broker, ways []way) []cell {
	var cells []cell
	for _, s := range storms {
		for _, b := range brokers {
			if b.name == s.notAt.broker {
				continue
			}
			for _, w := range ways {
				cells = append(cells, cell{s, b, w})
			}
		}
	}
	return cells
}

// cells returns the cells that the flags choose.
func (f stormFlags) cells(t mqtttest.T) []cell {
	cells := cellsOf(choose(t, storms, f.storms), choose(t, brokers, f.brokers), choose(t, ways, f.ways))
	if len(cells) == 0 {
		t.Fatalf("%s is not played at %s", f.storms, f.brokers)
	}
	return cells
}

func (b *bench) storms(flags stormFlags) {
	cells := flags.cells(b)
	needOpenFiles(b, 4096)
	began := time.Now()
	var results []result
	for range b.rounds {
		for _, c := range cells {
			r := within(b, func(t mqtttest.T) result { return b.playCell(t, c) })
			results = append(results, r)
			b.Logf("%d/%d at %v: %s", len(results), b.rounds*len(cells), time.Since(began).Round(time.Second), r.summary())
			if flags.out != "" {
				b.save(flags.out, results) // after each run, so that an interrupt loses only one
			}
		}
	}
	b.report(cells, results)
}

// playCell plays a storm at a fresh broker, through a fresh sluice unless the way is direct.
func (b *bench) playCell(t mqtttest.T, c cell) result {
	if c.broker.name == rabbitMQ && c.storm.halvedOnRabbitMQ {
		c.storm.messages /= 2
	}
	r := result{Storm: c.storm.name, Broker: c.broker.name, Way: c.way.name}
	server := c.broker.start(t)
	address := server.Address
	if c.storm.roundTrip > 0 {
		link := mqtttest.NewLink(t, address)
		link.Slow(c.storm.roundTrip/2, 0)
		address = link.Address
	}
	if c.way.direct {
		r.outcome = c.storm.play(t, address)
	} else {
		r.outcome, r.SluiceMiB = b.playThroughSluice(t, c, address)
	}
	r.BrokerMiB = server.Memory("VmHWM") / mib
	return r
}

func (b *bench) playThroughSluice(t mqtttest.T, c cell, broker string) (o outcome, peakMiB float64) {
	sluices := b.startSluices(t, mqtttest.Config{Brokers: []string{broker}, Top: c.way.settings}, c.storm.replicas)
	var addresses []string
	for _, s := range sluices {
		addresses = append(addresses, s.Address)
	}
	o = c.storm.play(t, addresses...)
	for _, s := range sluices {
		peakMiB = max(peakMiB, s.Memory("VmHWM")/mib)
	}
	return o, peakMiB
}

// startSluices starts a cluster of so many replicas, or for zero a sluice that is on its own.
func (b *bench) startSluices(t mqtttest.T, c mqtttest.Config, replicas int) []*mqtttest.Sluice {
	if replicas == 0 {
		return []*mqtttest.Sluice{mqtttest.StartSluice(t, c, b.binary)}
	}
	c.Top += fmt.Sprintf("\ncluster {\nredis = \"redis://%s\"\n}", mqtttest.Redis(t).Address)
	var sluices []*mqtttest.Sluice
	for range replicas {
		sluices = append(sluices, mqtttest.StartSluice(t, c, b.binary))
	}
	for _, s := range sluices {
		s.AwaitMetric(float64(replicas), "sluice_cluster_replicas")
	}
	return sluices
}

func (r result) summary() string {
	return fmt.Sprintf("%s, %s, %s: neighbour %.0f ms, bystander %.0f ms, lost %d of %d and %d quiet, %.1f s, broker %.0f MiB",
		r.Storm, r.Broker, r.Way, r.Neighbour.P99Millis, r.Bystander.P99Millis, r.Lost, r.Messages, r.quietLost(), r.Seconds, r.BrokerMiB)
}

func (r result) quietLost() int { return r.Neighbour.Lost + r.Bystander.Lost }

// names lists things as a flag takes them.
func names[V fmt.Stringer](all []V) string {
	var list []string
	for _, v := range all {
		list = append(list, strings.ToLower(v.String()))
	}
	return strings.Join(list, ",")
}

// choose returns the things that a flag's list names.
func choose[V fmt.Stringer](t mqtttest.T, all []V, list string) []V {
	var chosen []V
	for name := range strings.SplitSeq(list, ",") {
		i := slices.IndexFunc(all, func(v V) bool { return strings.EqualFold(v.String(), name) })
		if i < 0 {
			t.Fatalf("%q is not one of %s", name, names(all))
		}
		chosen = append(chosen, all[i])
	}
	return chosen
}

func (b *bench) save(path string, results []result) {
	text, err := json.MarshalIndent(results, "", "  ")
	mqtttest.Check(b, err)
	mqtttest.Check(b, os.WriteFile(path, append(text, '\n'), 0o644))
}

// readResults joins the runs of several files. Runs of the same cell count as its rounds.
func (b *bench) readResults(paths []string) []result {
	var all []result
	for _, path := range paths {
		text, err := os.ReadFile(path)
		mqtttest.Check(b, err)
		var results []result
		err = json.Unmarshal(text, &results)
		if err != nil {
			b.Fatalf("%s: %v", path, err)
		}
		all = append(all, results...)
	}
	return all
}
