package main

import (
	"context"
	"net"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

const bystanderDelay = 100 * time.Millisecond

// lossyBroker acknowledges everything. Of the flood it drops every tenth message and delivers the others twice.
// It drops the neighbour's messages 1 and 3, and delivers the bystander's late.
type lossyBroker struct {
	subscribers sync.Map // of net.Conn, by client identifier
	// floodMayPass is closed at the neighbour's message 4, so that its losses fall within the storm.
	floodMayPass chan struct{}
}

func (b *lossyBroker) serve(ctx context.Context, conn net.Conn) {
	p, clientID, ok := mqtttest.Welcome(conn)
	if !ok {
		return
	}
	for {
		in, err := p.Next()
		if err != nil {
			return
		}
		if in.Type == codec.SUBSCRIBE {
			b.subscribers.Store(clientID, conn)
			p.Queue([]byte{0x90, 3, 0, 1, 0}) // a SUBACK that grants QoS 0
		}
		m, isMessage := p.Answer(in)
		if isMessage && string(m.Topic) != markerTopic {
			b.route(ctx, m)
		}
	}
}

func (b *lossyBroker) route(ctx context.Context, m codec.Publish) {
	m.QoS = 0
	packet := m.Append(nil, codec.V311)
	deliver := func(clientID string) {
		conn, _ := b.subscribers.Load(clientID)
		_, _ = conn.(net.Conn).Write(packet)
	}
	number := numberOf(m.Payload)
	switch string(m.Topic) {
	case bystanderTopic:
		time.AfterFunc(bystanderDelay, func() { deliver("bystander") })
	case neighbourTopic:
		if number != 1 && number != 3 {
			deliver("consumer")
		}
		if number == 4 {
			close(b.floodMayPass)
		}
	default:
		select {
		case <-b.floodMayPass:
		case <-ctx.Done():
		}
		if number%10 != 0 {
			deliver("consumer")
			deliver("consumer")
		}
	}
}

func TestAStormCountsWhatABrokerDropsAndDelays(t *testing.T) {
	for _, s := range []storm{
		{name: "QoS 0", senders: 4, messages: 250, size: 256, qos: 0},
		{name: "QoS 1", senders: 4, messages: 250, size: 256, qos: 1},
	} {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			broker := &lossyBroker{floodMayPass: make(chan struct{})}
			got := s.play(t, mqtttest.Serve(t, broker.serve))
			if got.Messages != 1000 || got.Lost != 100 {
				t.Errorf("the flood lost %d of %d, want 100 of 1000", got.Lost, got.Messages)
			}
			if got.Neighbour.Lost != 2 || got.Bystander.Lost != 0 {
				t.Errorf("the neighbour lost %d and the bystander %d, want 2 and 0", got.Neighbour.Lost, got.Bystander.Lost)
			}
			if got.Bystander.P99Millis < float64(bystanderDelay.Milliseconds()) {
				t.Errorf("the bystander waited %v ms, though the broker kept each message for %v", got.Bystander.P99Millis, bystanderDelay)
			}
			if got.TimedOut || got.Closed > 0 {
				t.Errorf("the storm did not end by itself: %+v", got)
			}
		})
	}
}

func TestThePercentileCoversFirstDeliveriesOfWhatWasDueDuringTheFlood(t *testing.T) {
	var tally quietTally
	// Message 0 is lost, and messages 1 to 250 each take as many milliseconds as their number.
	for n := 1; n <= 250; n++ {
		tally.delivered(n, dueTime(n)+time.Duration(n)*time.Millisecond)
	}
	tally.delivered(1, time.Hour)
	end := dueTime(250)
	if tally.isSettled(end) {
		t.Error("message 0 was given up before any later message showed it to be lost")
	}
	for n := 251; dueTime(n) <= end+lossMargin; n++ {
		tally.delivered(n, dueTime(n))
	}
	if !tally.isSettled(end) {
		t.Error("message 0 is still waited for")
	}
	want := quietOutcome{Messages: 251, Lost: 1, P99Millis: 248}
	if got := tally.outcome(end); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestSavedPartsJoinIntoOneTableOfMedians(t *testing.T) {
	b := &bench{T: t}
	var paths []string
	for _, lost := range []int{9000, 1000, 2000} {
		r := result{Storm: "slow", Broker: "NATS", Way: "direct", BrokerMiB: 30}
		r.outcome = outcome{
			Messages: 20000, Lost: lost, Seconds: 2.5, TimedOut: lost == 9000,
			Neighbour: quietOutcome{Messages: 100, P99Millis: float64(lost) / 2},
			Bystander: quietOutcome{Messages: 100, Lost: 100},
		}
		path := filepath.Join(t.TempDir(), "part.json")
		b.save(path, []result{r})
		paths = append(paths, path)
	}
	table := stormTable(rowsOf(cellsOf(storms, brokers, ways), b.readResults(paths)))
	for _, want := range []string{"| `slow` | NATS | direct | 1,000 | never | 2,000 of 20,000 | 100 | 2.5 | 30 |  |\n", "1 of 3 rounds stopped"} {
		if !strings.Contains(table, want) {
			t.Errorf("the table lacks %q:\n%s", want, table)
		}
	}
}
