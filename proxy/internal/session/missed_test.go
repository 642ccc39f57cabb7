package session_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

var plantSeeds = flag.Int("plants", 40, "how many plants to simulate for the count of missed messages")

// row is what the operator is shown of a subscriber.
func (p *plant) row(name string) stats.Subscriber {
	all := p.shield.Subscribers(p.now)
	i := slices.IndexFunc(all, func(s stats.Subscriber) bool { return s.Name == name })
	if i < 0 {
		p.fatalf("there is no row for %s", name)
	}
	return all[i]
}

// settle runs until everybody is done, and then for the 5 s within which a loss must show.
func (p *plant) settle(within time.Duration) {
	for end := p.now + within; p.busy() != ""; p.run(100 * time.Millisecond) {
		if p.now > end {
			p.fatalf("after %v, %s", within, p.busy())
		}
	}
	p.run(5 * time.Second)
}

func pick[T any](random *rand.Rand, from ...T) T { return from[random.IntN(len(from))] }

// TestMissedIsWhatTheBrokerWithheld has brokers drop, deny, reorder, and add retained messages and those of publishers that
// connect elsewhere, while subscribers pause. The count is never above the truth, and is exact once they have caught up.
func TestMissedIsWhatTheBrokerWithheld(t *testing.T) {
	lossless := 0
	for seed := range uint64(*plantSeeds) {
		p := newPlant(seed, 1024, func(format string, args ...any) { t.Fatalf("seed %d: %s", seed, fmt.Sprintf(format, args...)) })
		r := p.random
		p.rounds = pick(r, 8, 100)
		p.window = pick(r, 10, 20, 5000)
		p.queueLimit = pick(r, 0, 0, 100, 1000)
		p.distance = pick(r, 0, 0, 20*time.Millisecond, 100*time.Millisecond)
		p.disorder = pick(r, 0, 50*time.Millisecond, 400*time.Millisecond)
		for range pick(r, 0, 50) {
			p.retained = append(p.retained, p.numbered("in/a", 1))
		}
		topics := pick(r, []string{"in/a", "in/b"}, []string{"in/a", "in/a", "in/b", "in/denied"})
		foreign := pick(r, 0, 1, 10)

		var subscribers, publishers []*device
		for i := range 1 + r.IntN(3) {
			d := p.add(fmt.Sprint("subscriber-", i), pick(r, nil, nil, lagOf(50)), pick(r, []string{"in/#"}, []string{"in/a"}, []string{"in/+", "in/a"})...)
			d.pace = pick(r, 1, 3, 100)
			d.far = pick(r, 0, 0, 30*time.Millisecond)
			subscribers = append(subscribers, d)
		}
		for i := range 1 + r.IntN(5) {
			publishers = append(publishers, p.add(fmt.Sprint("publisher-", i), nil))
		}
		for range 100 {
			pick(r, publishers...).publishNumbered(pick(r, 1, 1, 10, 150), pick(r, topics...), byte(r.IntN(3)))
			for range foreign {
				p.route(p.numbered("in/a", 1), false)
			}
			if d := pick(r, subscribers...); d.stalled || r.IntN(30) == 0 {
				d.stalled = r.IntN(20) > 0
			}
			p.run(time.Duration(r.IntN(30)) * plantStep)
			for _, d := range subscribers {
				if missed := p.row(d.name).Missed; missed > int64(d.lost) {
					p.fatalf("%s has lost %d, and is said to have missed %d", d.name, d.lost, missed)
				}
			}
		}
		for _, d := range subscribers {
			d.stalled = false
		}
		p.settle(10 * time.Minute)
		for _, d := range subscribers {
			row := p.row(d.name)
			if row.Missed != int64(d.lost) || row.Lag != 0 || row.Delivered != int64(d.received) {
				p.fatalf("%s has got %d and lost %d, and is shown as %+v", d.name, d.received, d.lost, row)
			}
			if d.lost == 0 {
				lossless++
			}
		}
		p.finish(0)
	}
	if lossless < *plantSeeds/4 {
		t.Errorf("only %d subscribers lost nothing", lossless)
	}
}

func TestALossShowsWhileTheOverloadLasts(t *testing.T) {
	for name, topicOf := range map[string]func(n int) string{
		"one topic":            func(int) string { return "in/a" },
		"a topic each message": func(n int) string { return fmt.Sprint("in/", n) },
	} {
		p := newPlant(1, 1024, t.Fatalf)
		p.queueLimit = 1000
		reader, sender := p.add("reader", nil, "in/#"), p.add("sender", nil)
		reader.pace = 1
		var passedOverAt time.Duration
		keptBeforeFirstLoss := 0
		for n := 0; p.row("reader").Missed == 0; n++ {
			for i := range 5 {
				sender.publishNumbered(1, topicOf(5*n+i), 1)
			}
			p.run(plantStep)
			if reader.lost == 0 {
				keptBeforeFirstLoss = sender.acked
			} else if passedOverAt == 0 && reader.received > keptBeforeFirstLoss {
				passedOverAt = p.now
			}
			if passedOverAt != 0 && p.now > passedOverAt+5*time.Second {
				t.Fatalf("%s: %d are lost, and 5 s after the first was passed over there is only %+v", name, reader.lost, p.row("reader"))
			}
		}
		if row := p.row("reader"); row.LagAge < 4*time.Second || row.Backpressure != stats.TooSlow {
			t.Errorf("%s: %+v", name, row)
		}
	}
}

func TestOneLostHeartbeatIsFoundThoughTheOthersLookTheSame(t *testing.T) {
	p := newPlant(1, 1024, t.Fatalf)
	reader, sender := p.add("reader", nil, "in/#"), p.add("sender", nil)
	for beat := range 10 {
		reader.deniedAll = beat == 3
		sender.publish(1, "in/a", 1, 10)
		p.run(time.Second)
	}
	if row := p.row("reader"); row.Missed != 1 || row.Lag != 0 {
		t.Errorf("%+v", row)
	}
}

func TestWhatIsDroppedForASessionThatIsAwayIsMissedOnceItIsBack(t *testing.T) {
	p := newPlant(1, 1024, t.Fatalf)
	p.queueLimit = 1000
	reader, sender := p.add("reader", nil, "in/#"), p.add("sender", nil)
	reader.leave()
	sender.publishNumbered(3000, "in/a", 1)
	sender.publishNumbered(500, "in/a", 0)
	p.run(time.Minute)
	if row := p.row("reader"); row.Connected || row.Lag != 3000 || row.Missed != 0 || sender.acked != 3000 {
		t.Errorf("while it is away: %+v", row)
	}
	reader.connect() // it does not subscribe again
	p.settle(time.Minute)
	if row := p.row("reader"); row.Missed != 2000 || row.Lag != 0 || !slices.Equal(row.Filters, []string{"in/#"}) {
		t.Errorf("once it is back: %+v", row)
	}
}

func TestAGroupMissesWhatItsBrokerDropsAndNotWhatAMemberElsewhereTakes(t *testing.T) {
	p := newPlant(1, 1024, t.Fatalf)
	p.rounds = 100
	p.queueLimit = 1000
	members := []*device{p.add("a", nil, sharedPrefix+"in/#"), p.add("b", nil, sharedPrefix+"in/#")}
	sender := p.add("sender", nil)
	sender.publishNumbered(10_000, "in/a", 1)
	p.settle(time.Minute)
	lost := int64(members[0].lost + members[1].lost)
	if row := p.row(sharedPrefix + "in/#"); lost < 5000 || row.Missed != lost || len(row.Members) != 2 {
		t.Errorf("%d are lost: %+v", lost, row)
	}

	// To sluice, a member elsewhere looks like one whose every message vanishes.
	p.devices = append(p.devices, &device{plant: p, atBroker: atBroker{filters: members[0].filters, deniedAll: true}})
	for range 200 {
		sender.publishNumbered(10, "in/a", 1)
		p.run(50 * time.Millisecond)
	}
	p.settle(time.Minute)
	if row := p.row(sharedPrefix + "in/#"); row.Missed != lost || row.Lag != 0 {
		t.Errorf("beside a member elsewhere: %+v", row)
	}
}

func TestWhatComesAfterALongStallIsTakenOffTheCount(t *testing.T) {
	p := newPlant(1, 1024, t.Fatalf)
	reader, sender := p.add("reader", nil, "in/#"), p.add("sender", nil)
	p.window = 0 // it acknowledges and answers pings, and delivers nothing
	sender.publishNumbered(300, "in/a", 1)
	p.run(20 * time.Second)
	during := p.row("reader").Missed
	p.window = 20
	p.settle(time.Minute)
	if row := p.row("reader"); during != 300 || row.Missed != 0 || row.Delivered != 300 {
		t.Errorf("%d were missed during the stall, and afterwards: %+v", during, row)
	}
	sender.publishNumbered(400, "in/denied", 1)
	p.settle(time.Minute)
	if counted := p.counters.Missed.Load(); counted != int64(reader.lost) {
		t.Errorf("%d are lost in all, and the counter has %d", reader.lost, counted)
	}
}

func TestALossIsFoundThoughTheSessionNeverStaysForLong(t *testing.T) {
	p := newPlant(1, 1024, t.Fatalf)
	p.queueLimit = 100
	reader, sender := p.add("reader", nil, "in/#"), p.add("sender", nil)
	for _, stays := range []time.Duration{600 * time.Millisecond, 270 * time.Millisecond, 270 * time.Millisecond} {
		reader.leave()
		for n := range 300 {
			sender.publishNumbered(1, fmt.Sprint("in/", n), 1)
		}
		p.run(time.Minute)
		reader.connect()
		p.run(stays)
	}
	reader.leave()
	// Its last visit was too short to show that the broker had nothing more. The next will.
	if row := p.row("reader"); row.Missed != 400 || row.Lag != 200 {
		t.Errorf("%d are lost: %+v", reader.lost, row)
	}
}

func TestAResendOnANewConnectionIsNotMissed(t *testing.T) {
	for _, qos := range []byte{1, 2} {
		p := newPlant(1, 1024, t.Fatalf)
		reader := p.add("reader", nil, "in/#")
		sender := p.add("sender", nil)
		sender.far = time.Hour
		sender.publishNumbered(10, "in/a", qos)
		again := sender.toSend
		p.run(50 * time.Millisecond)
		sender.leave()
		sender.connect()
		for _, m := range again {
			m.Dup = true
			sender.toSend = append(sender.toSend, m)
		}
		p.settle(time.Minute)
		if missed := p.row("reader").Missed; missed != 0 || reader.received < 10 {
			t.Errorf("QoS %d: it got %d of 10, and is said to have missed %d", qos, reader.received, missed)
		}
	}
}

func TestALossShowsBesideMessagesThatDidNotComeThroughSluice(t *testing.T) {
	p := newPlant(1, 1024, t.Fatalf)
	p.queueLimit = 100
	p.rounds = 100
	reader := p.add("reader", nil, "in/#")
	p.add("sender", nil).publishNumbered(450, "in/a", 1)
	for range 10 * 25 {
		p.route(p.numbered("in/direct", 1), false)
		p.run(40 * time.Millisecond)
	}
	if missed := p.row("reader").Missed; reader.lost == 0 || missed != int64(reader.lost) {
		t.Errorf("it lost %d, and is said to have missed %d", reader.lost, missed)
	}
}

func TestAProtectedSubscriberOrGroupThatReturnsIsWaitedFor(t *testing.T) {
	for filter, name := range map[string]string{"in/#": "worker", sharedPrefix + "in/#": sharedPrefix + "in/#"} {
		p := newPlant(1, 1024, t.Fatalf)
		p.rounds = 100
		p.queueLimit = 1000
		worker := p.add("worker", lagOf(500), filter)
		worker.policy.Backpressure.GiveUpAfter = 10 * time.Second
		sender := p.add("sender", nil)
		sender.publishNumbered(450, "in/a", 1)
		p.run(50 * time.Millisecond)
		worker.leave()
		p.run(time.Minute)
		worker.deliver()
		var early []byte
		for _, packet := range worker.sent {
			early = append(early, packet.value...)
		}
		worker.sent = nil
		worker.connectWith(early)
		state := p.row(name).Backpressure
		sender.publishNumbered(3000, "in/a", 1)
		p.settle(time.Minute)
		if state != stats.Protected || worker.lost > 0 {
			t.Errorf("%s was %s on its return, and lost %d", name, state, worker.lost)
		}
	}
}
