package test

import (
	"fmt"
	"os/exec"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/mqtt-sluice/sluice/codec"
	. "github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// defaultQueue undoes the unlimited queue that the other tests give Mosquitto.
const defaultQueue = "max_queued_messages 1000"

func protecting(broker, settings string) Config {
	c := before(broker)
	c.Top = "policy \"readers\" {\nmatch { client_id = [\"reader*\"] }\nbackpressure {\n" + settings + "\n}\n}"
	return c
}

func subscribed(t *testing.T, address string, v codec.Version, id, filter string) *Peer {
	p := Dial(t, address, Hello(v, id))
	p.Subscribe(filter, 1)
	p.Expect(t, codec.SUBACK)
	return p
}

// backlog sends QoS 1 messages all at once, and counts their acks in the background.
func backlog(t *testing.T, address, id, topic string, messages int, acked *atomic.Int64) {
	p := Dial(t, address, Hello(codec.V311, id))
	for n := range messages {
		p.Publish(codec.Publish{Topic: []byte(topic), QoS: 1, ID: uint16(n + 1)})
	}
	go func() {
		for _, err := p.Next(); err == nil; _, err = p.Next() {
			acked.Add(1)
		}
	}()
}

func awaitCount(t *testing.T, what string, count *atomic.Int64, want int64) {
	t.Helper()
	Becomes(t, what, count.Load, want)
}

// awaitLimit waits until as many messages have been acknowledged as a limit allows. On a starved machine the first few can take
// so long to reach the subscriber that they are taken for withheld, which lets as many more through.
// Publishers on different cores can each add one.
func awaitLimit(t *testing.T, s *Sluice, acked *atomic.Int64, limit int64) {
	t.Helper()
	Eventually(t, fmt.Sprint(limit, " acks"), func() bool {
		beyond := acked.Load() - int64(s.Metric("sluice_backpressure_cleared_messages_total")) - limit
		return beyond >= 0 && beyond < int64(runtime.GOMAXPROCS(0))
	})
}

// Mosquitto queues 1,000 messages for a subscriber, and acknowledges and drops the rest.
func TestMosquittoDropsForALateReaderUnlessItHasBackpressure(t *testing.T) {
	t.Parallel()
	const senders, each = 10, 600 // more than the limit, so that none can be done before it has to wait
	for id, v := range map[string]codec.Version{"unprotected": codec.V311, "reader-3": codec.V311, "reader-5": codec.V5} {
		s := start(t, protecting(Mosquitto(t, defaultQueue).Address, `give_up_after = "1h"`))
		var acked, delivered atomic.Int64
		reader := subscribed(t, s.Address, v, id, id+"/+")
		for i := range senders {
			backlog(t, s.Address, fmt.Sprint(id[1:], i), fmt.Sprint(id, "/", i), each, &acked)
		}
		if id == "unprotected" {
			awaitCount(t, "acks", &acked, senders*each)
		} else {
			s.AwaitMetric(senders, "sluice_backpressure_waiting_publishers")
			awaitLimit(t, s, &acked, 500)
		}
		last := make(chan struct{})
		go reader.Receive(func(m *codec.Publish) {
			if strings.HasSuffix(string(m.Topic), "/last") {
				close(last)
			} else {
				delivered.Add(1)
			}
		})
		awaitCount(t, "acks", &acked, senders*each)
		Eventually(t, "room in the broker's queue", func() bool { return delivered.Load() >= 1000 })
		backlog(t, s.Address, id[1:], id+"/last", 1, new(atomic.Int64))
		await(t, "the last message", last)
		same(t, "everything reached "+id, delivered.Load() == senders*each, id != "unprotected")
	}
}

func TestAnOperatorSeesWhoWaitsForWhomAndOtherTopicsNoticeNothing(t *testing.T) {
	t.Parallel()
	s := start(t, protecting(mosquitto(t), "messages = 50\ngive_up_after = \"1h\""))
	reader := subscribed(t, s.Address, codec.V311, "reader<b>", "site/#")
	var held, free atomic.Int64
	backlog(t, s.Address, "held", "site/a", 500, &held)
	backlog(t, s.Address, "free", "other", 500, &free)
	awaitCount(t, "acks on another topic", &free, 500)
	awaitLimit(t, s, &held, 50)
	s.AwaitMetric(1, "sluice_waiting_connections", `limit="backpressure"`)
	s.AwaitMetric(50, "sluice_backpressure_lag_messages", `policy="readers"`)

	Becomes(t, "who waits for whom", func() (pairs [][]string) {
		for _, c := range listing(t, s, "held_by=backpressure").Connections {
			pairs = append(pairs, []string{c.ClientID, c.WaitsFor})
		}
		return pairs
	}, [][]string{{"held", "reader<b>"}})
	Becomes(t, "the lag", func() int64 { return listing(t, s, "client_id=reader*").Connections[0].Lag.Messages }, 50)
	Becomes(t, "the summary's first hold", func() []any {
		holds := summary(t, s).Holds
		if len(holds) == 0 {
			return nil
		}
		return []any{holds[0].Limit, holds[0].Clients, holds[0].WaitsFor}
	}, []any{"backpressure", []string{"held"}, []string{"reader<b>"}})
	awaitPage(t, s, "/", "reader&lt;b&gt;", "1 waiting")
	same(t, "a metric names the client", strings.Contains(s.Get("/metrics"), "reader<"), false)

	Check(t, reader.Close())
	awaitCount(t, "acks once the subscriber has left", &held, 500)
}

func TestAStuckSubscriberIsGivenUpUntilItHasCaughtUp(t *testing.T) {
	t.Parallel()
	s := start(t, protecting(mosquitto(t), "messages = 50\ngive_up_after = \"500ms\""))
	reader := subscribed(t, s.Address, codec.V311, "reader", "t")
	var acked atomic.Int64
	backlog(t, s.Address, "sender", "t", 500, &acked)
	awaitCount(t, "acks", &acked, 500)
	s.AwaitLog("no longer wait", "client_id=reader", "give_up_after=500ms")
	s.AwaitMetricAbove(0, "sluice_backpressure_give_ups_total")
	s.AwaitMetric(1, "sluice_backpressure_given_up_subscribers")
	go reader.Receive(nil)
	s.AwaitLog("has caught up")
	s.AwaitMetric(0, "sluice_backpressure_given_up_subscribers")
}

func TestASubscriberInObserveModeHoldsNobodyUntilAReloadEnforcesIt(t *testing.T) {
	t.Parallel()
	c := protecting(mosquitto(t), "messages = 50\ngive_up_after = \"1h\"")
	c.Top = strings.Replace(c.Top, "match", "mode = \"observe\"\nmatch", 1)
	s := start(t, c)
	subscribed(t, s.Address, codec.V311, "reader", "t")
	var acked atomic.Int64
	backlog(t, s.Address, "first", "t", 500, &acked)
	awaitCount(t, "acks", &acked, 500)
	Becomes(t, "the lag, with what was cleared", func() float64 {
		return s.Metric("sluice_backpressure_lag_messages") + s.Metric("sluice_backpressure_cleared_messages_total")
	}, 500)
	s.AwaitMetricAbove(0, "sluice_observed_total", `limit="backpressure"`)

	c.Top = strings.Replace(c.Top, "observe", "enforce", 1)
	s.Reload(c)
	Eventually(t, "the policy to reach the reader", func() bool { return !strings.Contains(s.Get("/"), "observe mode") })
	backlog(t, s.Address, "second", "t", 10, &acked)
	s.AwaitMetric(1, "sluice_backpressure_waiting_publishers")
	s.Reload(before(c.Brokers[0]))
	awaitCount(t, "acks without the block", &acked, 510)

	s.Reload(c)
	Eventually(t, "the block to reach the reader", func() bool { return listing(t, s, "client_id=reader").Connections[0].Lag != nil })
	backlog(t, s.Address, "third", "t", 100, &acked)
	s.AwaitMetric(1, "sluice_backpressure_waiting_publishers")
}

func TestTheFlagProtectsAGroupAsOneSubscriber(t *testing.T) {
	t.Parallel()
	address := FreeAddress()
	Start(t, address, exec.Command(binary(t, checked), "run", "--upstream", Mosquitto(t, defaultQueue).Address, "--listen", address, "--backpressure", "nobody", "--backpressure", "reader-*"))
	var readers []*Peer
	for i := range 2 {
		readers = append(readers, subscribed(t, address, codec.V5, fmt.Sprint("reader-", i), "$share/g/t"))
	}
	var acked, free, delivered atomic.Int64
	backlog(t, address, "sender", "t", 4000, &acked)
	backlog(t, address, "free", "other", 4000, &free)
	awaitCount(t, "acks on another topic", &free, 4000)
	Eventually(t, "acks up to the limit", func() bool { return acked.Load() >= 500 })
	for _, reader := range readers {
		go reader.Receive(func(*codec.Publish) { delivered.Add(1) })
	}
	awaitCount(t, "deliveries", &delivered, 4000)
}
