package session_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

// burst is a plant with no setting, in which ten senders empty their queues at a consumer that takes 20,000 messages a second.
type burst struct {
	*plant
	consumer *device
	senders  []*device
	total    int
}

func newBurst(t *testing.T, distance time.Duration) *burst {
	p := newPlant(1, 1024, t.Fatalf)
	p.step = time.Millisecond
	p.brokerHabits = brokerHabits{rounds: 30, window: 5000, queueLimit: 1000, distance: distance}
	b := &burst{plant: p, consumer: p.add("consumer", nil, "in/#")}
	b.consumer.pace = 20
	for i := range 10 {
		b.senders = append(b.senders, p.add(fmt.Sprint("sender-", i), nil))
	}
	return b
}

// play returns how long the consumer needs for all of it. meanwhile is called at each step.
func (b *burst) play(messages int, qos byte, meanwhile func(elapsed time.Duration)) time.Duration {
	began := b.now
	b.total += messages
	for i, d := range b.senders {
		d.publishNumbered(messages/len(b.senders), fmt.Sprint("in/", i), qos)
	}
	for b.consumer.received+b.consumer.lost < b.total && b.now < began+time.Minute {
		meanwhile(b.now - began)
		b.run(b.step)
	}
	return b.consumer.receivedAt - began
}

func nothing(time.Duration) {}

func TestWithNoSettingAFastConsumerLosesNothingAndIsKeptBusy(t *testing.T) {
	for _, qos := range []byte{1, 2} {
		b := newBurst(t, 0)
		b.consumer.pace = 10
		took := b.play(20_000, qos, nothing)
		if b.consumer.lost > 0 || took > 2200*time.Millisecond {
			t.Errorf("QoS %d: it lost %d, and took %v for 2 s of work", qos, b.consumer.lost, took)
		}
	}
}

func TestNoOtherSubscriberHoldsTheFastestUp(t *testing.T) {
	const messages = 60_000
	alone := newBurst(t, 0).play(messages, 1, nothing)
	another := func(change func(*device)) func(*burst) func(time.Duration) {
		return func(b *burst) func(time.Duration) {
			change(b.add("other", nil, "in/#"))
			return nothing
		}
	}
	// arriving adds a subscriber each 100 ms. It lets no time pass, as plant.add would.
	arriving := func(change func(*device), stays time.Duration) func(*burst) func(time.Duration) {
		return func(b *burst) func(time.Duration) {
			others := map[time.Duration]*device{}
			return func(elapsed time.Duration) {
				if d := others[elapsed-stays]; d != nil {
					d.leave()
					d.filters = nil
				}
				if elapsed%(100*time.Millisecond) == 0 {
					d := &device{plant: b.plant, name: fmt.Sprint(elapsed), policy: b.consumer.policy}
					b.devices = append(b.devices, d)
					d.connect()
					d.subscribe("SUBSCRIBE", "in/#")
					change(d)
					others[elapsed] = d
				}
			}
		}
	}
	hang := func(d *device) { d.pace = 0 }
	deny := func(d *device) { d.deniedAll = true }
	for name, c := range map[string]struct {
		begin   func(*burst) func(time.Duration)
		mayCost time.Duration
	}{
		"slow":                     {another(func(d *device) { d.pace = 1; d.far = 50 * time.Millisecond }), 250 * time.Millisecond},
		"a tenth as fast":          {another(func(d *device) { d.pace = 2 }), 250 * time.Millisecond},
		"hung":                     {another(hang), 250 * time.Millisecond},
		"denied everything":        {another(deny), 250 * time.Millisecond},
		"far away":                 {another(func(d *device) { d.pace = 100; d.far = 150 * time.Millisecond }), 250 * time.Millisecond},
		"arriving hung":            {arriving(hang, time.Second), 250*time.Millisecond + alone/10},
		"arriving hung and going":  {arriving(hang, 150*time.Millisecond), 250*time.Millisecond + alone/10},
		"arriving and denied":      {arriving(deny, time.Second), 250*time.Millisecond + alone/10},
		"hanging after a good run": {hangsLater, 250 * time.Millisecond},
	} {
		b := newBurst(t, 0)
		took := b.play(messages, 1, c.begin(b))
		if b.consumer.lost > 0 || took > alone+c.mayCost {
			t.Errorf("beside a subscriber that is %s, the consumer lost %d and took %v. Alone it takes %v", name, b.consumer.lost, took, alone)
		}
	}
}

func hangsLater(b *burst) func(time.Duration) {
	other := b.add("other", nil, "in/#")
	other.pace = 20
	return func(elapsed time.Duration) {
		if elapsed == time.Second {
			other.pace = 0
		}
	}
}

func TestASubscriberThatIsAThirdAsFastIsWaitedFor(t *testing.T) {
	b := newBurst(t, 0)
	other := b.add("other", nil, "in/#")
	other.pace = 7
	b.play(20_000, 1, nothing)
	if other.lost > 0 {
		t.Errorf("it lost %d", other.lost)
	}
}

func TestPausesUnderTheTrialTimeLoseNothing(t *testing.T) {
	b := newBurst(t, 0)
	b.play(40_000, 1, func(elapsed time.Duration) {
		b.consumer.stalled = elapsed%(400*time.Millisecond) < 150*time.Millisecond
	})
	if b.consumer.lost > 0 {
		t.Errorf("it lost %d", b.consumer.lost)
	}
}

func TestAConsumerThatHasHungIsWaitedForAgainWhenItWakes(t *testing.T) {
	b := newBurst(t, 0)
	b.play(20_000, 1, func(elapsed time.Duration) {
		b.consumer.stalled = elapsed > 100*time.Millisecond && elapsed < 2*time.Second
	})
	lost := b.consumer.lost
	b.play(20_000, 1, nothing)
	if lost == 0 || b.consumer.lost != lost {
		t.Errorf("it lost %d while it hung, and %d afterwards", lost, b.consumer.lost-lost)
	}
}

func TestAFrozenBrokerDoesNotMakeItsSubscriberLookSlow(t *testing.T) {
	b := newBurst(t, 0)
	b.play(30_000, 1, func(elapsed time.Duration) {
		b.rounds = 30
		if elapsed > 500*time.Millisecond && elapsed < 3500*time.Millisecond {
			b.rounds = 0
		}
	})
	b.run(5 * time.Second)
	if row := b.row("consumer"); b.consumer.lost > 0 || row.Missed > 0 {
		t.Errorf("it lost %d: %+v", b.consumer.lost, row)
	}
}

func TestWhatIsOnItsWayToADistantBrokerIsAllowedOnTop(t *testing.T) {
	b := newBurst(t, 100*time.Millisecond)
	b.queueLimit = 0
	// 500 messages for each round trip would take 16 s.
	if took := b.play(40_000, 0, nothing); took > 3*time.Second {
		t.Errorf("it took %v", took)
	}
}

func TestWithheldMessagesDoNotHoldAFastConsumersPublishersUp(t *testing.T) {
	for _, allowedOneIn := range []int{2, 100, 100_000} {
		b := newBurst(t, 0)
		b.play(5000, 1, nothing)
		sender := b.senders[0]
		for n := range 40_000 {
			topic := "in/denied"
			if n%allowedOneIn == 0 {
				topic = "in/a"
			}
			sender.publishNumbered(1, topic, 1)
		}
		// The broker reads 30,000 of its messages a second.
		if b.run(2 * time.Second); sender.unacked > 0 {
			t.Errorf("with one in %d allowed, %d are still waiting", allowedOneIn, sender.unacked)
		}
	}
}

func TestAnOverloadIsLetGoAfterPatienceUntilTheSubscriberHasCaughtUp(t *testing.T) {
	b := newBurst(t, 0)
	b.cfg.Upstreams[0].AutoBackpressure.Patience = time.Second
	b.consumer.pace = 2
	var states []stats.Backpressure
	b.play(20_000, 1, func(elapsed time.Duration) {
		state := b.row("consumer").Backpressure
		if len(states) == 0 || states[len(states)-1] != state {
			states = append(states, state)
		}
		if elapsed < time.Second && b.consumer.lost > 0 {
			t.Fatalf("it was let go after %v", elapsed)
		}
	})
	b.run(100 * time.Millisecond)
	states = append(states, b.row("consumer").Backpressure)
	if got := fmt.Sprint(states); got != "[automatic given_up automatic]" || b.consumer.lost == 0 {
		t.Errorf("it lost %d, and was %s", b.consumer.lost, got)
	}
}

func TestACrowdsLagsAddUpToAboutFourThousand(t *testing.T) {
	b := newBurst(t, 0)
	for i := range 99 {
		b.add(fmt.Sprint(i), nil, "in/#").pace = 2
	}
	b.consumer.pace = 2
	b.play(1000, 1, nothing)
	if peak := b.consumer.peakQueue; peak < 30 || peak > 50 {
		t.Errorf("each of 100 subscribers had up to %d messages at the broker", peak)
	}
}

func TestNobodyWaitsForASubscriberThatIsExemptOrWhereItIsSwitchedOff(t *testing.T) {
	for name, switchOff := range map[string]func(*burst){
		"policy":   func(b *burst) { b.consumer.policy.NoBackpressure = true },
		"upstream": func(b *burst) { b.cfg.Upstreams[0].AutoBackpressure = nil },
	} {
		b := newBurst(t, 0)
		switchOff(b)
		b.consumer.rig.reconfigure()
		b.play(20_000, 1, nothing)
		b.settle(time.Minute)
		if row := b.row("consumer"); b.consumer.lost == 0 || row.Missed != int64(b.consumer.lost) || row.Backpressure != stats.Off {
			t.Errorf("by its %s: it lost %d: %+v", name, b.consumer.lost, row)
		}
	}
}

func TestDevicesThatWaitForEachAckAreABacklogHoweverFarTheyAre(t *testing.T) {
	for _, far := range []time.Duration{0, 50 * time.Millisecond} {
		b := newBurst(t, 0)
		b.consumer.pace = 2
		sensor := b.senders[0]
		var fleet []*device
		for i := range 400 {
			fleet = append(fleet, b.add(fmt.Sprint(i), nil))
		}
		ackedAt := map[*device]time.Duration{}
		for step := range 3000 {
			for _, d := range fleet {
				if d.unacked > 0 {
					ackedAt[d] = b.now
				} else if b.now > ackedAt[d]+far {
					d.publishNumbered(1, "in/fleet", 1)
				}
			}
			if step%20 == 0 {
				sensor.publishNumbered(1, "in/live", 1)
			}
			// In line with the fleet it would be ten behind.
			if b.run(b.step); step > 1500 && sensor.unacked > 2 {
				t.Fatalf("with the fleet %v away, the sensor is %d messages behind", far, sensor.unacked)
			}
		}
	}
}

// timeUntil runs the plant until something is done, and returns how long that took.
func (p *plant) timeUntil(done func() bool) time.Duration {
	began := p.now
	for !done() && p.now < began+40*time.Second {
		p.run(p.step)
	}
	return p.now - began
}

func TestABlockThatIsAddedDuringAnOverloadStopsTheLoss(t *testing.T) {
	b := newBurst(t, 0)
	b.cfg.Upstreams[0].AutoBackpressure.Patience = time.Second
	b.consumer.pace = 2
	flood := func(steps int) {
		for range steps {
			b.senders[0].publishNumbered(4, "in/a", 1)
			b.run(b.step)
		}
	}
	flood(3000)
	own := *b.consumer.policy
	own.Backpressure = lagOf(500)
	b.consumer.rig.policy = &own
	b.consumer.rig.reconfigure()
	flood(1000)
	before := b.consumer.lost
	flood(3000)
	if before == 0 || b.consumer.lost > before {
		t.Errorf("it had lost %d a second after it got the block, and %d in the end", before, b.consumer.lost)
	}
}

func TestAHungSubscriberWithASmallLagDoesNotHoldALargeMessage(t *testing.T) {
	b := newBurst(t, 0)
	b.add("other", nil, "in/#").pace = 0
	b.senders[0].publishNumbered(30, "in/a", 1)
	b.run(2 * time.Second)
	b.senders[0].publish(1, "in/image", 1, 8<<20)
	if took := b.timeUntil(func() bool { return b.consumer.received == 31 }); took > 300*time.Millisecond {
		t.Errorf("it took %v", took)
	}
}

func TestASubscriberWithASmallWindowAtADistantBrokerDoesNotHoldOthersUp(t *testing.T) {
	play := func(addOthers func(*burst)) time.Duration {
		b := newBurst(t, 10*time.Millisecond)
		b.queueLimit = 0
		addOthers(b)
		return b.play(10_000, 1, nothing)
	}
	alone := play(func(*burst) {})
	beside := play(func(b *burst) {
		other := b.add("other", nil, "in/#")
		other.ownWindow = 10
		other.pace = 100
	})
	if beside > alone+350*time.Millisecond {
		t.Errorf("the consumer took %v alone, and %v beside it", alone, beside)
	}
}

func TestPublishersThatOweTheirPubrelsDoNotHoldOthersUp(t *testing.T) {
	for _, c := range []struct{ subscribers, publishers int }{{250, 1}, {1, 32}} {
		b := newBurst(t, 0)
		b.step = 5 * time.Millisecond
		for i := range c.subscribers - 1 {
			b.add(fmt.Sprint("reader-", i), nil, "in/#")
		}
		for i := range c.publishers {
			d := b.add(fmt.Sprint("stalled-", i), nil)
			d.far = time.Hour
			d.publishNumbered(16, "in/a", 2)
		}
		b.run(50 * time.Millisecond)
		b.senders[0].publishNumbered(1, "in/b", 1)
		if took := b.timeUntil(func() bool { return b.consumer.received == 1 }); took > 250*time.Millisecond {
			t.Errorf("%+v: a bystander's message took %v", c, took)
		}
	}
}

func TestOneOfACrowdNeedsHalfOfMinRate(t *testing.T) {
	for _, c := range []struct {
		subscribers int
		step        time.Duration // for one message
		want        stats.Backpressure
	}{
		{2, 1500 * time.Microsecond, stats.TooSlow},
		{20, 1500 * time.Microsecond, stats.Automatic},
		{20, 2500 * time.Microsecond, stats.TooSlow},
	} {
		b := newBurst(t, 0)
		b.step = c.step
		b.consumer.pace = 1
		for i := range c.subscribers - 1 {
			b.add(fmt.Sprint("reader-", i), nil, "in/#").pace = 1
		}
		b.senders[0].publishNumbered(2000, "in/a", 1)
		b.run(time.Second)
		if got := b.row("consumer").Backpressure; got != c.want {
			t.Errorf("%+v: it is %s", c, got)
		}
	}
}
