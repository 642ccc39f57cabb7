package main

import (
	"context"
	"fmt"
	"maps"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// witness is a relay before a broker. It notes what each client sends.
type witness struct {
	address string
	// cutsConsumer closes the consumer's second connection, which has no end of its own, at its SUBSCRIBE.
	cutsConsumer atomic.Bool

	mu      sync.Mutex
	clients map[string]conduct // by client identifier
}

// conduct is what a client did, over all its connections.
type conduct struct {
	connects, releases     int
	persistent             bool
	inFlight, mostInFlight int
}

func newWitness(t *testing.T, broker string) *witness {
	w := &witness{clients: map[string]conduct{}}
	w.address = mqtttest.Serve(t, func(_ context.Context, near net.Conn) {
		far, err := net.Dial("tcp", broker)
		if err == nil {
			w.relay(&mqtttest.Peer{Conn: near}, &mqtttest.Peer{Conn: far})
		}
	})
	return w
}

func (w *witness) relay(client, broker *mqtttest.Peer) {
	var answers sync.WaitGroup
	defer answers.Wait()
	defer broker.Close()
	first, err := client.Next()
	if err != nil {
		return
	}
	var hello codec.Connect
	_ = hello.Decode(first.Body) // the broker refuses a bad one
	id := string(hello.ClientID)
	w.note(id, func(c *conduct) {
		c.connects++
		c.persistent = !hello.CleanStart
	})
	pass(first, broker)
	answers.Go(func() {
		for in, err := broker.Next(); err == nil; in, err = broker.Next() {
			w.note(id, func(c *conduct) { c.got(in.Type) })
			pass(in, client)
		}
	})
	for in, err := client.Next(); err == nil; in, err = client.Next() {
		isResuming := id == "consumer" && w.seen()[id].connects == 2
		if isResuming && w.cutsConsumer.Load() {
			return
		}
		w.note(id, func(c *conduct) { c.sent(in.Type) })
		pass(in, broker)
	}
}

func pass(in mqtttest.Packet, to net.Conn) {
	_, _ = to.Write(append(in.Append(nil), in.Body...)) // that side's reader notices a broken connection
}

func (c *conduct) sent(kind codec.Type) {
	switch kind {
	case codec.PUBLISH:
		c.inFlight++
		c.mostInFlight = max(c.mostInFlight, c.inFlight)
	case codec.PUBREL:
		c.releases++
	}
}

func (c *conduct) got(kind codec.Type) {
	if kind == codec.PUBACK || kind == codec.PUBCOMP {
		c.inFlight--
	}
}

func (w *witness) note(id string, change func(*conduct)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	c := w.clients[id]
	change(&c)
	w.clients[id] = c
}

func (w *witness) seen() map[string]conduct {
	w.mu.Lock()
	defer w.mu.Unlock()
	return maps.Clone(w.clients)
}

// playWitnessed plays a storm at a Mosquitto that drops nothing, and requires that so many messages are delivered.
func playWitnessed(t *testing.T, s storm, deliveries int) (outcome, map[string]conduct) {
	t.Helper()
	w := newWitness(t, mqtttest.Mosquitto(t, "").Address)
	got := s.play(t, w.address)
	if got.Messages != deliveries || got.Lost > 0 || got.Closed > 0 || got.TimedOut {
		t.Errorf("got %+v, want %d messages and no trouble", got, deliveries)
	}
	return got, w.seen()
}

func TestASenderKeepsToItsWindow(t *testing.T) {
	t.Parallel()
	_, seen := playWitnessed(t, storm{senders: 2, messages: 50, size: 4, qos: 1, window: 1}, 100)
	if most := seen["sender-1"].mostInFlight; most != 1 {
		t.Errorf("%d messages were in flight, want 1", most)
	}
}

func TestASenderReleasesEachMessageAtQoS2(t *testing.T) {
	t.Parallel()
	_, seen := playWitnessed(t, storm{senders: 2, messages: 50, size: 4, qos: 2, window: 5}, 100)
	if c := seen["sender-1"]; c.releases != 50 || c.mostInFlight > 5 {
		t.Errorf("got %+v, want 50 releases and at most 5 in flight", c)
	}
}

func TestEveryConsumerCountsAndTheLaptopDoesNot(t *testing.T) {
	t.Parallel()
	_, seen := playWitnessed(t, storm{senders: 2, messages: 100, size: 4, qos: 1, otherConsumers: 2, laptopRate: 2}, 600)
	if seen["laptop"].connects != 1 {
		t.Error("there was no laptop")
	}
}

func TestAConsumerLeavesAndResumesWhileSendersKeepTheirRate(t *testing.T) {
	t.Parallel()
	got, seen := playWitnessed(t, storm{senders: 2, messages: 41, size: 4, qos: 1, senderRate: 20, absence: 100 * time.Millisecond}, 82)
	if c := seen["consumer"]; c.connects != 2 || !c.persistent {
		t.Errorf("got %+v, want two connects to a persistent session", c)
	}
	if got.Seconds < 2 {
		t.Errorf("the flood took %v s, though its last message was due after 2 s", got.Seconds)
	}
}

func TestAConsumerWithASessionComesBackWhenTheServerClosesIt(t *testing.T) {
	t.Parallel()
	w := newWitness(t, mqtttest.Mosquitto(t, "").Address)
	w.cutsConsumer.Store(true)
	got := storm{senders: 1, messages: 41, size: 4, qos: 1, senderRate: 20, absence: time.Millisecond}.play(t, w.address)
	if got.Closed != 1 || got.Lost > 0 {
		t.Errorf("got %+v, want one close and no loss", got)
	}
}

func TestSendersAreSpreadOverTheAddresses(t *testing.T) {
	t.Parallel()
	broker := mqtttest.Mosquitto(t, "").Address
	first := newWitness(t, broker)
	last := newWitness(t, broker)
	storm{senders: 3, messages: 1, size: 4, qos: 1}.play(t, first.address, last.address)
	for id, w := range map[string]*witness{"consumer": first, "sender-0": first, "sender-1": last, "sender-2": first, "neighbour": last} {
		if w.seen()[id].connects != 1 {
			t.Errorf("%s did not use its address", id)
		}
	}
}

func TestADistantBrokerDelaysEveryMessageByItsRoundTrip(t *testing.T) {
	t.Parallel()
	s := storm{senders: 1, messages: 1, size: 4, qos: 1, roundTrip: 100 * time.Millisecond}
	mosquitto := broker{start: func(t mqtttest.T) *mqtttest.Process { return mqtttest.Mosquitto(t, "") }}
	got := new(bench).playCell(t, cell{s, mosquitto, way{direct: true}})
	if got.Bystander.P99Millis < 100 {
		t.Errorf("the bystander waited only %v ms", got.Bystander.P99Millis)
	}
}

func TestAReportHasOnlyTheChosenCellsAndNamesASkippedOne(t *testing.T) {
	var results []result
	for _, c := range cellsOf(storms, brokers, ways) {
		results = append(results, result{Storm: c.storm.name, Broker: c.broker.name, Way: c.way.name, outcome: outcome{Messages: 1}})
	}
	rows := rowsOf(stormFlags{storms: "qos2,far", brokers: "nats,aedes", ways: "direct,defaults"}.cells(t), results)
	var pairs []string
	for _, r := range rows {
		pairs = append(pairs, fmt.Sprint(r.storm, "/", r.broker, "/", r.way))
	}
	want := "qos2/Aedes/direct qos2/Aedes/defaults far/NATS/direct far/NATS/defaults far/Aedes/direct far/Aedes/defaults"
	if got := strings.Join(pairs, " "); got != want {
		t.Errorf("the rows are %s, want %s", got, want)
	}
	if table := stormTable(rows); strings.Count(table, "`qos2` is not played at NATS") != 1 {
		t.Errorf("the table does not name the skipped cell once:\n%s", table)
	}
	chart := stormChart(rows)
	if !strings.Contains(chart, ">sluice with no setting<") || strings.Contains(chart, "with backpressure") {
		t.Errorf("the chart's legend does not have the chosen ways:\n%s", chart)
	}
}
