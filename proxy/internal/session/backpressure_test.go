package session_test

import (
	"fmt"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

func lagOf(messages int, topics ...string) *policy.Backpressure {
	// An hour is longer than any test, so that giving up cannot hide a deadlock.
	return &policy.Backpressure{Messages: messages, Bytes: 8 << 20, GiveUpAfter: time.Hour, Topics: topics}
}

// TestNoHistoryDeadlocksBackpressure has subscribers stall, leave, resume, overlap, share, feed themselves and feed
// each other, while policies reload and the broker withholds messages. In the end all is delivered, and all credit is back.
func TestNoHistoryDeadlocksBackpressure(t *testing.T) {
	filters := []string{"in/#", "in/a", "in/+", "out/#", "+/b", sharedPrefix + "in/#"}
	topics := []string{"in/a", "in/b", "out/b", "in/denied", "other"}
	rapid.Check(t, func(t *rapid.T) {
		p := newPlant(rapid.Uint64().Draw(t, "seed"), one(t, "max_inflight", 1024, 4, 1), t.Fatalf)
		backpressure := func(n int) *policy.Backpressure {
			b := lagOf([]int{1, 5, 50}[n%3], [][]string{nil, nil, {"in/#"}, {"in/a", sharedPrefix + "in/#"}}[n/3%4]...)
			b.Bytes = []int64{8 << 20, 2000}[n/12%2]
			b.GiveUpAfter = []time.Duration{time.Hour, time.Hour, 300 * time.Millisecond}[n/24%3]
			return b
		}
		for i := range rapid.IntRange(1, 4).Draw(t, "subscribers") {
			chosen := rapid.SliceOfNDistinct(rapid.SampledFrom(filters), 1, 3, rapid.ID).Draw(t, "filters")
			d := p.add(fmt.Sprint("subscriber-", i), backpressure(rapid.IntRange(0, 71).Draw(t, "backpressure")), chosen...)
			d.replies = one(t, "replies", "", "out/b", "out/c")
		}
		for i := range 3 {
			p.add(fmt.Sprint("publisher-", i), nil)
		}
		for _, mv := range rapid.SliceOfN(moves, 10, 60).Draw(t, "moves") {
			d := p.devices[mv.Link%len(p.devices)]
			switch k := mv.Kind; {
			case d.rig == nil:
				d.connect() // it resumes, and does not subscribe
			case k < 100:
				d.publish([]int{1, 3, 40}[mv.A%3], topics[mv.B%len(topics)], byte(mv.A/3%2), []int{10, 10, 3000}[mv.A/6%3])
			case k < 125:
				d.stalled = !d.stalled
			case k < 140:
				d.leave()
			case k < 160:
				d.subscribe([]string{"SUBSCRIBE", "UNSUBSCRIBE"}[mv.A%2], filters[mv.B%len(filters)])
			case k < 180:
				next := *d.policy
				next.Backpressure = []*policy.Backpressure{backpressure(mv.A), backpressure(mv.A), nil}[mv.B%3]
				next.Mode = []policy.Mode{policy.Enforce, policy.Enforce, policy.Observe}[mv.B/3%3]
				next.ToBroker.QoS0 = []policy.QoS0{policy.QoS0Pause, policy.QoS0Pass}[mv.B/9%2]
				d.policy, d.rig.policy = &next, &next
				d.rig.reconfigure()
			}
			p.run(time.Duration(mv.B%16) * plantStep)
		}
		for _, d := range p.devices {
			d.stalled = false
		}
		p.finish(10 * time.Minute)
	})
}

func TestTheBrokerNeverHasMoreThanTheLagForAnySubscriber(t *testing.T) {
	for seed := range uint64(5) {
		p := newPlant(seed, 1024, t.Fatalf)
		wide, narrow := p.add("wide", lagOf(50), "in/#"), p.add("narrow", lagOf(80), "in/a", "+/a")
		members := []*device{p.add("member-1", lagOf(40), sharedPrefix+"in/b"), p.add("member-2", lagOf(40), sharedPrefix+"in/b")}
		wide.pace, narrow.pace = 1+int(seed), 5-int(seed)
		var publishers []*device
		for i := range 20 {
			publishers = append(publishers, p.add(fmt.Sprint(i), nil))
		}
		for i, d := range publishers {
			d.publish(100, []string{"in/a", "in/b", "out/a"}[i%3], 1, 100)
		}
		p.run(20 * time.Second)
		if wide.received != 1400 || narrow.received != 1300 || members[0].received+members[1].received != 700 {
			t.Errorf("seed %d: %d, %d and %d+%d were delivered", seed, wide.received, narrow.received, members[0].received, members[1].received)
		}
		for _, d := range append(members, wide, narrow) {
			// Where lags overlap, each may be exceeded by an eighth and one.
			if limit := d.policy.Backpressure.Messages; d.peakQueue > limit+limit/8+1 {
				t.Errorf("seed %d: the broker had %d messages for %s", seed, d.peakQueue, d.name)
			}
		}
		p.finish(0)
	}
}

func TestNoBacklogStarvesBesideLiveTrafficOrAnOverlappingSubscriber(t *testing.T) {
	p := newPlant(1, 1024, t.Fatalf)
	p.add("a", lagOf(40), "+/a", "both")
	p.add("b", lagOf(40), "+/b", "both")
	var sensors []*device
	for i := range 40 {
		sensors = append(sensors, p.add(fmt.Sprint("sensor-", i), nil))
	}
	backlogs := map[string]*device{}
	for _, topic := range []string{"only/a", "only/b", "both"} {
		backlogs[topic] = p.add(topic, nil)
	}
	for topic, d := range backlogs {
		d.publish(3000, topic, 1, 10)
	}
	for step := range 1000 {
		for i, d := range sensors {
			if (step+i)%10 == 0 { // together they want all that there is
				d.publish(1, []string{"live/a", "live/b"}[i%2], 1, 10)
			}
		}
		p.run(plantStep)
	}
	// Each subscriber takes 400 a second, and half of that is for its two backlogs.
	for topic, d := range backlogs {
		if d.acked < 5*400/2/4 {
			t.Errorf("the backlog for %s moved by %d in 5 s", topic, d.acked)
		}
	}
	p.finish(time.Minute)
}

func TestALiveSensorGoesBeforeBacklogsAndRecoversFromAStall(t *testing.T) {
	p := newPlant(1, 1024, t.Fatalf)
	reader, sensor := p.add("reader", lagOf(40), "in/#"), p.add("sensor", nil)
	for i := range 50 {
		p.add(fmt.Sprint(i), nil).publish(200, "in/a", 1, 10)
	}
	send := func(n int) (mostUnacked int) {
		for range n {
			sensor.publish(1, "in/live", 1, 10)
			p.run(25 * time.Millisecond) // five times its turn's worth, were it to take turns with the backlogs
			mostUnacked = max(mostUnacked, sensor.unacked)
		}
		return mostUnacked
	}
	for _, upset := range []func(){
		func() {},
		func() { reader.stalled = true; send(80); reader.stalled = false },
		func() { sensor.publish(20, "in/live", 1, 10) }, // its radio was away for half a second
	} {
		upset()
		send(50)
		if behind := send(40); behind > 2 {
			t.Errorf("the sensor is %d messages behind", behind)
		}
	}
}

func TestAFleetThatSendsOneMessageForEachAckIsABacklog(t *testing.T) {
	p := newPlant(1, 1024, t.Fatalf)
	p.add("reader", lagOf(40), "in/#")
	sensor := p.add("sensor", nil)
	var fleet []*device
	for i := range 50 {
		fleet = append(fleet, p.add(fmt.Sprint(i), nil))
	}
	for n := range 200 {
		for _, d := range fleet {
			d.publish(10-d.unacked, "in/a", 1, 10)
		}
		sensor.publish(1, "in/live", 1, 10)
		if p.run(25 * time.Millisecond); n > 40 && sensor.unacked > 2 {
			t.Fatalf("the sensor is %d messages behind", sensor.unacked)
		}
	}
}

func TestDriftIsClearedWithinAQuarterOfASecondAlsoBesideATrickleFromElsewhere(t *testing.T) {
	for _, trickle := range []bool{false, true} {
		p := newPlant(1, 1024, t.Fatalf)
		p.add("reader", lagOf(100), "in/#")
		sender := p.add("sender", nil)
		sender.publish(1000, "in/denied", 1, 10)
		for range 10 * 250 / 25 {
			if trickle {
				p.route(codec.Publish{Topic: []byte("in/a"), QoS: 1}, false)
			}
			p.run(25 * time.Millisecond)
		}
		if sender.acked != 1000 || p.counters.GiveUps.Load() != 0 {
			t.Errorf("with a trickle: %v. Ten times the lag is not through after ten quarters of a second: %d", trickle, sender.acked)
		}
	}
}

func TestASubscriberThatFeedsItselfOrItsFeederKeepsItsPace(t *testing.T) {
	for name, filters := range map[string][2][]string{
		"itself":     {{"in/a", "out/a"}, {"in/b", "out/b"}},
		"each other": {{"in/a", "out/b"}, {"in/b", "out/a"}},
	} {
		p := newPlant(1, 1024, t.Fatalf)
		p.add("a", lagOf(10), filters[0]...).replies = "out/a"
		p.add("b", lagOf(10), filters[1]...).replies = "out/b"
		for _, topic := range []string{"in/a", "in/b"} {
			p.add(topic, nil).publish(200, topic, 1, 10)
		}
		t.Log(name)
		p.finish(10 * time.Second)
	}
}

func TestASubscriberThatFloodsItsOwnFilterIsStillProtected(t *testing.T) {
	p := newPlant(1, 1024, t.Fatalf)
	d := p.add("echo", lagOf(50), "out/#")
	d.publish(1000, "out/a", 1, 10)
	if p.run(5 * time.Second); d.received != 1000 || d.peakQueue > 60 {
		t.Errorf("%d came back, and the broker had %d at once", d.received, d.peakQueue)
	}
}

func TestDriftBehindABusySubscriberDoesNotThrottleItsPublishersForLong(t *testing.T) {
	p := newPlant(1, 1024, t.Fatalf)
	reader := p.add("reader", lagOf(500), "in/#")
	reader.pace = 1000
	var senders []*device
	for i := range 20 {
		senders = append(senders, p.add(fmt.Sprint(i), nil))
	}
	for _, d := range senders {
		d.publish(24, "in/denied", 1, 10)
		d.publish(1000, "in/a", 1, 10)
	}
	p.run(3 * time.Second)
	if cleared := p.counters.LagCleared.Load(); cleared != 480 {
		t.Errorf("%d of 480 withheld messages are cleared", cleared)
	}
	p.finish(time.Minute)
}

func TestAGroupWithAHungMemberIsGivenUpOnce(t *testing.T) {
	p := newPlant(1, 1024, t.Fatalf)
	b := lagOf(50)
	b.GiveUpAfter = time.Second
	hung := p.add("hung", b, sharedPrefix+"in/#")
	p.add("healthy", b, sharedPrefix+"in/#")
	hung.stalled = true
	sender := p.add("sender", nil)
	for range 500 {
		sender.publish(2, "in/a", 1, 10)
		p.run(10 * time.Millisecond)
	}
	if giveUps := p.counters.GiveUps.Load(); giveUps != 1 || sender.unacked > 4 {
		t.Errorf("it was given up %d times, and the sender is %d behind", giveUps, sender.unacked)
	}
	hung.stalled = false
	p.finish(time.Minute)
}

func TestADrainKeepsAProtectedSubscriberUntilItsPublishersHaveFlushed(t *testing.T) {
	p := newPlant(1, 1024, t.Fatalf)
	reader, sender := p.add("reader", lagOf(50), "in/#"), p.add("sender", nil)
	sender.publish(3000, "in/a", 1, 10)
	p.run(100 * time.Millisecond)
	for _, d := range p.devices {
		d.rig.event(func(t *turn.Turn) { d.rig.session.Drain(t, t.Now+20*time.Second, true) })
	}
	p.run(10 * time.Second)
	if reader.received != 3000 || reader.peakQueue > 50 || reader.rig.reason != reason.Drain {
		t.Errorf("%d were delivered, the broker had %d at once, and the reader's close is %v", reader.received, reader.peakQueue, reader.rig.reason)
	}
}

// A client that has published and closed answers any packet with a reset, which discards what it still has in its socket.
func TestAPublisherThatWaitsForASubscriberIsSentNoPingrespThatItCannotNeed(t *testing.T) {
	p := newPlant(1, 1024, t.Fatalf)
	reader, sender := p.add("reader", lagOf(50), "in/#"), p.add("sender", nil)
	reader.stalled = true
	sender.publish(2000, "in/a", 0, 1000)
	p.run(20 * time.Second)
	if !sender.rig.status().Flows[broker].Paused || sender.pingresps > 0 {
		t.Errorf("it got %d, and is %+v", sender.pingresps, sender.rig.status())
	}
}
