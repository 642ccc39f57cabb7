package shield

import (
	"math"
	"slices"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/backpressure"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

const ms = time.Millisecond

// dropsToATenth is a capacity that is a tenth for 10 s, from some time after the beginning.
func dropsToATenth(perSecond float64, from time.Duration) func(time.Duration) float64 {
	return func(now time.Duration) float64 {
		if since := now - beginning; since >= from && since < from+10*time.Second {
			return perSecond / 10
		}
		return perSecond
	}
}

// stallsFor stalls at the end of every 10 s.
func stallsFor(length time.Duration) func(time.Duration) time.Duration {
	return func(now time.Duration) time.Duration {
		if left := 10*time.Second - (now-beginning)%(10*time.Second); left <= length {
			return now + left
		}
		return now
	}
}

// Each broker is flooded by 100 clients, and judged from 3 s to 30 s. The window must keep nine tenths of what the broker can give,
// and the median ack time must stay within half again of what it is without a queue, or of the 10 ms that count as none.
func TestTheWindowKeepsEachBrokersThroughputWithoutAStandingQueue(t *testing.T) {
	for name, c := range map[string]struct {
		broker     modelBroker
		size       int
		throughput float64
		ackTime    time.Duration
	}{
		"near":                {modelBroker{capacity: steady(5000), distance: ms / 5}, 100, 5000, 15 * ms},
		"near and slow":       {modelBroker{capacity: steady(400), distance: ms / 5}, 100, 400, 51 * ms}, // the floor of 16 is already a queue
		"100 ms away":         {modelBroker{capacity: steady(5000), distance: 100 * ms}, 100, 5000, 150 * ms},
		"far and slow":        {modelBroker{capacity: steady(400), distance: 100 * ms}, 100, 400, 150 * ms},
		"far and fast":        {modelBroker{capacity: steady(50000), distance: 100 * ms}, 100, 10240, 110 * ms}, // the ceiling binds
		"commits every 250ms": {modelBroker{capacity: steady(2000), commit: 250 * ms}, 100, 2000, 375 * ms},
		"commits every 20ms":  {modelBroker{capacity: steady(10000), commit: 20 * ms}, 100, 10000, 30 * ms},
		"jittery":             {modelBroker{capacity: steady(5000), distance: 10 * ms, jitter: 100 * ms}, 100, 5000, 90 * ms},
		"near, stalling":      {modelBroker{capacity: steady(5000), distance: ms, stalls: stallsFor(3 * time.Second)}, 100, 3333, 15 * ms},
		"far, stalling":       {modelBroker{capacity: steady(5000), distance: 100 * ms, stalls: stallsFor(3 * time.Second)}, 100, 3333, 150 * ms},
		"large messages":      {modelBroker{capacity: steady(100), distance: 50 * ms}, 512 << 10, 100, 90 * ms},
		"ignores half": {
			modelBroker{capacity: steady(5000), distance: 10 * ms, ignores: func(client int) bool { return client%2 == 0 }}, 100, 5000, 15 * ms,
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			for seed := range uint64(2) {
				p := newPlant(t, defaultUpstream(), c.broker, seed)
				p.runUntil(beginning + time.Duration(p.random.Int64N(int64(250*ms))))
				p.flood(100, c.size)
				perSecond, median := p.between(3*time.Second, 30*time.Second)
				t.Logf("%.0f%% of its throughput, at a median ack time of %v", 100*perSecond/c.throughput, median)
				if perSecond < 0.9*c.throughput || median > c.ackTime {
					t.Errorf("seed %d: want 90%%, at %v", seed, c.ackTime)
				}
			}
		})
	}
}

func TestTheWindowFollowsACapacityThatFallsToATenthAndComesBack(t *testing.T) {
	for n := range time.Duration(30) {
		distance := []time.Duration{ms, 20 * ms, 100 * ms}[n%3]
		from := 4*time.Second + n*83*ms // so that some changes fall into a probe
		p := newPlant(t, defaultUpstream(), modelBroker{capacity: dropsToATenth(4000, from), distance: distance}, 1)
		p.flood(100, 100)
		for i, capacity := range []float64{400, 4000} {
			changed := from + time.Duration(i)*10*time.Second
			p.runUntil(beginning + changed + 2*time.Second)
			needed := max(capacity*distance.Seconds(), 16)
			most := max(2*needed, capacity*0.015)
			if size := p.size(); size < 0.7*needed || size > most {
				t.Errorf("%v away: 2 s after a change at %v to %v a second the window is %v, and %v are needed", distance, changed, capacity, size, needed)
			}
			perSecond, median := p.between(changed+2*time.Second, changed+10*time.Second)
			if perSecond < 0.9*capacity || median.Seconds() > most/capacity {
				t.Errorf("%v away: %.0f a second of %v, at a median ack time of %v", distance, perSecond, capacity, median)
			}
		}
	}
}

func TestALuckyAckTimeIsNotTakenForTheBaseline(t *testing.T) {
	p := newPlant(t, defaultUpstream(), modelBroker{capacity: steady(100000), commit: 250 * ms}, 1)
	lucky := p.connect(100, true)
	for range 40 { // each comes just before a commit
		p.runUntil((p.now/(250*ms)+2)*250*ms - ms)
		lucky.waiting++
		p.serve(lucky)
	}
	began := p.now - beginning
	p.flood(20, 100)
	const possible = 20 * ownWindow * 4
	if perSecond, _ := p.between(began+3*time.Second, began+20*time.Second); perSecond < 0.9*possible {
		t.Errorf("%.0f a second, of %d", perSecond, possible)
	}
}

func TestTheBaselineDoesNotCreepUpUnderLongOverload(t *testing.T) {
	p := newPlant(t, defaultUpstream(), modelBroker{capacity: steady(1000), distance: 40 * ms, jitter: 20 * ms}, 1)
	p.flood(100, 100)
	if perSecond, median := p.between(4*time.Minute, 5*time.Minute); perSecond < 900 || median > 75*ms {
		t.Errorf("in the fifth minute: %.0f a second, at a median ack time of %v", perSecond, median)
	}
}

func TestNoiseOnLoopbackIsNoQueue(t *testing.T) {
	p := newPlant(t, defaultUpstream(), modelBroker{capacity: steady(500_000), distance: ms / 50, jitter: 3 * ms}, 1)
	p.flood(50, 100)
	for at := 200 * ms; at < time.Second; at += 10 * ms {
		if p.runUntil(beginning + at); p.size() < 50*ownWindow {
			t.Fatalf("after %v the window is %v, and holds traffic", at, p.size())
		}
	}
}

func TestALiveSensorNeverWaitsBehindBacklogsOrIgnoredClients(t *testing.T) {
	for name, b := range map[string]modelBroker{
		"slow":         {capacity: steady(800), distance: ms},
		"ignoring":     {capacity: steady(5000), distance: ms, ignores: func(client int) bool { return client > 0 }},
		"at the limit": {capacity: steady(50000), distance: 100 * ms},
	} {
		p := newPlant(t, defaultUpstream(), b, 1)
		_, mostWaiting := p.sensor(20 * ms)
		p.flood(600, 100)
		if p.runUntil(beginning + 20*time.Second); *mostWaiting > 0 {
			t.Errorf("%s broker: %d of the sensor's messages had to wait", name, *mostWaiting)
		}
	}
}

func TestBacklogsGetHalfBesideLiveTrafficThatWantsEverything(t *testing.T) {
	for _, ceiling := range []int{1, 20, 64, 1024} {
		u := defaultUpstream()
		u.MaxInflight = ceiling
		p := newPlant(t, u, modelBroker{capacity: steady(2000)}, 1)
		p.flood(100, 100)
		backlogs := slices.Clone(p.clients)
		for range 100 {
			p.sensor(20 * ms)
		}
		if perSecond, _ := p.between(5*time.Second, 20*time.Second, backlogs...); perSecond < 980 || perSecond > 1050 {
			t.Errorf("under a ceiling of %d the backlogs have %.0f of 2,000 a second", ceiling, perSecond)
		}
		if inUse := p.status("max_inflight").InUse; inUse > float64(ceiling) {
			t.Errorf("%v in flight, over the ceiling of %d", inUse, ceiling)
		}
	}
}

func TestBacklogsGetHalfBesideClientsThatPublishAndWait(t *testing.T) {
	p := newPlant(t, config.Upstream{MaxInflight: 64}, modelBroker{capacity: steady(2000)}, 1)
	p.flood(10, 100)
	backlogs := slices.Clone(p.clients)
	for range 100 {
		c := p.connect(100, true)
		c.waiting, c.window = math.MaxInt, 1
		p.serve(c)
	}
	if perSecond, _ := p.between(time.Second, 10*time.Second, backlogs...); perSecond < 980 || perSecond > 1050 {
		t.Errorf("the backlogs have %.0f of 2,000 a second", perSecond)
	}
}

func TestABacklogOfLargeMessagesDoesNotHoldLiveTrafficToItsOwnRate(t *testing.T) {
	p := newPlant(t, defaultUpstream(), modelBroker{capacity: steady(100_000), distance: 150 * ms}, 1)
	p.flood(5, 1<<20)
	var sensors []*modelClient
	for range 10 {
		sensor, _ := p.sensor(20 * ms)
		sensors = append(sensors, sensor)
	}
	if perSecond, _ := p.between(2*time.Second, 10*time.Second, sensors...); perSecond < 490 {
		t.Errorf("the sensors have %.0f of their 500 a second", perSecond)
	}
}

func TestNewcomersThatAreNeverAnsweredLeaveRoomForASensor(t *testing.T) {
	p := newPlant(t, defaultUpstream(), modelBroker{capacity: steady(5000), distance: ms, ignores: func(client int) bool { return client > 0 }}, 1)
	_, mostWaiting := p.sensor(20 * ms)
	p.runUntil(beginning + time.Second)
	for range 1100 {
		p.sensor(time.Second)
	}
	if p.runUntil(beginning + 10*time.Second); *mostWaiting > 0 {
		t.Errorf("%d of the sensor's messages had to wait", *mostWaiting)
	}
}

func TestBacklogsTakeTurnsByWeight(t *testing.T) {
	p := newPlant(t, config.Upstream{MaxInflight: 4}, modelBroker{capacity: steady(1000)}, 1)
	p.flood(2, 100)
	p.clients[0].limiter.configure(3, false, p.clients[0].limiter.rates)
	heavy, _ := p.between(time.Second, 5*time.Second, p.clients[0])
	if heavy < 740 || heavy > 760 {
		t.Errorf("a weight of 3 beside one of 1 has %.0f of 1,000 a second", heavy)
	}
}

func TestBytesBoundTheWindowAndOneMessageAlwaysPasses(t *testing.T) {
	for size, want := range map[int]float64{400 << 10: 2, 1 << 20: 1, 3 << 20: 1} {
		p := newPlant(t, config.Upstream{MaxInflight: 1024, MaxInflightBytes: 1 << 20}, modelBroker{capacity: steady(10)}, 1)
		p.flood(3, size)
		p.sensor(time.Second)
		perSecond, _ := p.between(0, 10500*ms, p.clients[:3]...)
		if inFlight := p.status("max_inflight").InUse; perSecond < 8 || inFlight != want {
			t.Errorf("messages of %d bytes: %v in flight, and %.1f a second", size, inFlight, perSecond)
		}
	}
}

func TestATargetLatencyIsKeptAsCapacityFallsToATenthAndComesBack(t *testing.T) {
	const target = 50 * ms
	u := config.Upstream{MaxInflight: 1024, Adaptive: &config.Adaptive{TargetLatency: target, MinInflight: 4}}
	p := newPlant(t, u, modelBroker{capacity: dropsToATenth(5000, 10*time.Second), distance: 5 * ms}, 1)
	p.flood(100, 100)
	for i, capacity := range []float64{5000, 500, 5000} {
		began := time.Duration(i) * 10 * time.Second
		for at := began + 5*time.Second; at < began+10*time.Second; at += 10 * ms {
			p.runUntil(beginning + at)
			if ideal := capacity * target.Seconds(); p.size() < 0.7*ideal || p.size() > 1.3*ideal {
				t.Fatalf("%v after the change to %v a second the window is %v, and %v would be ideal", at-began, capacity, p.size(), ideal)
			}
		}
		if perSecond, median := p.between(began+5*time.Second, began+10*time.Second); perSecond < 0.9*capacity || median > target {
			t.Errorf("%.0f a second of %v, at a median ack time of %v", perSecond, capacity, median)
		}
	}
}

func TestOverdueAcksShrinkAWindowWithATargetUnlessTheBrokerIsNotRead(t *testing.T) {
	r := newRig(t, config.Upstream{MaxInflight: 100, Adaptive: &config.Adaptive{TargetLatency: ms, MinInflight: 4}})
	limiter, now := r.join("", policy.Policy{}, func() {}), beginning
	defer limiter.Close()
	for range 20 {
		limiter.Take(now, small, backpressure.Message{})
	}
	for _, step := range []struct {
		brokerRead bool
		want       float64
	}{{false, 100}, {true, 4}} {
		for end := now + 8*time.Second; now < end; {
			now = limiter.Settle(now, limit.FlowState{BrokerRead: step.brokerRead})
		}
		if size := r.status("max_inflight").Current; size != step.want {
			t.Errorf("the window is %v, want %v", size, step.want)
		}
	}
}
