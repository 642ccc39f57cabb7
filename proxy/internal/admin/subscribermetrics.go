package admin

import (
	"sync/atomic"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

var backpressureStates = []stats.Backpressure{stats.Protected, stats.Automatic, stats.TooSlow, stats.GivenUp, stats.Off}

// subscriberTotals sums up one policy's subscribers, as an identifier is no label.
type subscriberTotals struct {
	byState map[stats.Backpressure]int
	lag     int64
	lagAge  time.Duration
	waiting int
	// These are of the connected subscribers that have a backpressure block.
	withBlock, givenUp int
	messages, bytes    int64
}

func sumSubscribers(all []stats.Subscriber) map[string]subscriberTotals {
	byPolicy := map[string]subscriberTotals{}
	for i := range all {
		totals := byPolicy[all[i].Policy]
		totals.add(&all[i])
		byPolicy[all[i].Policy] = totals
	}
	return byPolicy
}

func (t *subscriberTotals) add(s *stats.Subscriber) {
	if t.byState == nil {
		t.byState = map[stats.Backpressure]int{}
	}
	t.byState[s.Backpressure]++
	t.lag = max(t.lag, s.Lag)
	t.lagAge = max(t.lagAge, s.LagAge)
	t.waiting += s.Waiting
	if !s.HasBlock || !s.Connected {
		return
	}
	t.withBlock++
	t.messages = max(t.messages, s.Messages)
	t.bytes = max(t.bytes, s.Bytes)
	if s.Backpressure == stats.GivenUp {
		t.givenUp++
	}
}

func (s scrape) subscribers(t subscriberTotals, shards []*stats.Counters) {
	for _, state := range backpressureStates {
		s.with("backpressure", string(state)).gauge("sluice_subscribers", "Subscribers and shared subscriptions, by whether publishers wait for them.",
			float64(t.byState[state]))
	}
	s.gauge("sluice_subscriber_lag_messages", "The largest lag of any subscriber.", float64(t.lag))
	s.gauge("sluice_subscriber_lag_seconds", "The age of the oldest message in any subscriber's lag.", t.lagAge.Seconds())
	s.counter("sluice_missed_messages_total", "Messages that the broker took for a subscriber, and dropped or denied.",
		sum(shards, func(c *stats.Counters) *atomic.Int64 { return &c.Missed }))
}

func (s scrape) backpressure(t subscriberTotals, shards []*stats.Counters) {
	s.gauge("sluice_backpressure_subscribers", "Connected subscribers and shared subscriptions that have a backpressure block.", float64(t.withBlock))
	s.gauge("sluice_backpressure_lag_messages", "The largest lag under a backpressure block, in messages.", float64(t.messages))
	s.gauge("sluice_backpressure_lag_bytes", "The largest lag under a backpressure block, in bytes.", float64(t.bytes))
	s.gauge("sluice_backpressure_waiting_publishers", "Publishers that wait for this policy's subscribers.", float64(t.waiting))
	s.gauge("sluice_backpressure_given_up_subscribers", "Subscribers with a backpressure block that are not waited for until they have caught up.", float64(t.givenUp))
	s.counter("sluice_backpressure_give_ups_total", "Times that a subscriber with a backpressure block used up give_up_after.",
		sum(shards, func(c *stats.Counters) *atomic.Int64 { return &c.GiveUps }))
	s.counter("sluice_backpressure_cleared_messages_total", "Messages taken off a lag because the broker never delivered them.",
		sum(shards, func(c *stats.Counters) *atomic.Int64 { return &c.LagCleared }))
}
