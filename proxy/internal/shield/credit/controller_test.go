package credit

import (
	"math/rand/v2"
	"testing"
	"time"
)

// broker is a model of one that answers after a delay, and queues what is beyond its capacity.
type broker struct {
	perSecond float64
	delay     time.Duration
	// offered is the most that clients have in flight. Zero means that they fill any window.
	offered int

	now    time.Duration
	jitter *rand.Rand
}

// newBroker returns a broker that needs 100 messages in flight for its full throughput.
func newBroker() *broker {
	return &broker{perSecond: 2000, delay: 50 * time.Millisecond, jitter: rand.New(rand.NewPCG(1, 2))}
}

// serve answers through a controller's window for some time, and returns the window's mean size.
func (b *broker) serve(c Controller, span time.Duration) (meanSize float64) {
	for end := b.now + span; b.now < end; {
		size := c.Size()
		inFlight := size
		if b.offered > 0 {
			inFlight = min(size, b.offered)
		}
		seconds := max(b.delay.Seconds(), float64(inFlight)/b.perSecond)
		ackTime := time.Duration(seconds * (0.95 + b.jitter.Float64()/10) * float64(time.Second))
		gap := ackTime / time.Duration(inFlight)
		b.now += gap
		meanSize += float64(size) * gap.Seconds() / span.Seconds()
		c.Observe(b.now, Sample{AckTime: ackTime, Answers: 1, Credits: 1, InFlight: float64(inFlight), Full: inFlight == size})
	}
	return meanSize
}

func (b *broker) expectToSettle(t *testing.T, c Controller, least, most float64) {
	t.Helper()
	b.serve(c, 20*time.Second)
	if size := b.serve(c, 10*time.Second); size < least || size > most {
		t.Errorf("the mean size is %.1f, want %v to %v", size, least, most)
	}
}

func ranged(c Controller) Controller {
	c.SetRange(4, 10_000)
	return c
}

// adaptive returns one of each controller that moves, at a size.
func adaptive(start int) map[string]Controller {
	return map[string]Controller{
		"latency":    ranged(NewLatency(start, 100*time.Millisecond)),
		"throughput": ranged(NewThroughput(start)),
	}
}

func TestAFixedWindowStaysAtItsCeilingHoweverLongTheQueue(t *testing.T) {
	c := ranged(new(Fixed))
	newBroker().serve(c, 10*time.Second)
	if c.Size() != 10_000 {
		t.Errorf("the size is %d", c.Size())
	}
}

func TestTheLatencyControllerSettlesWhereAcksMeetItsTarget(t *testing.T) {
	for _, start := range []int{4, 2000} {
		// 200 in flight take the target's 100 ms.
		newBroker().expectToSettle(t, ranged(NewLatency(start, 100*time.Millisecond)), 160, 200)
	}
}

func TestOverdueAcksCountOnlyOnceTheyAreOverALatencyTarget(t *testing.T) {
	for _, c := range []struct {
		controller string
		owed       time.Duration
		want       int
	}{{"latency", 100 * time.Millisecond, 100}, {"latency", 101 * time.Millisecond, 90}, {"throughput", time.Second, 100}} {
		controller := adaptive(100)[c.controller]
		controller.Observe(time.Second, Sample{AckTime: c.owed, Answers: 100, Credits: 100, InFlight: 100, Full: true, Overdue: true})
		if controller.Size() != c.want {
			t.Errorf("%+v: the size is %d", c, controller.Size())
		}
	}
}

func TestTheThroughputControllerFindsWhatTheBrokerNeedsFromEitherSide(t *testing.T) {
	for _, start := range []int{4, 2000} {
		newBroker().expectToSettle(t, ranged(NewThroughput(start)), 100, 150)
	}
}

func TestTheThroughputControllerShrinksForABrokerThatLosesCapacity(t *testing.T) {
	b := newBroker()
	c := ranged(NewThroughput(100))
	b.serve(c, 5*time.Second)
	b.perSecond /= 4
	b.expectToSettle(t, c, 25, 38)
}

func TestTheThroughputControllerDoesNotTakeALongerPathForAQueue(t *testing.T) {
	b := newBroker()
	c := ranged(NewThroughput(100))
	b.serve(c, 5*time.Second)
	b.delay *= 4
	b.expectToSettle(t, c, 400, 600)
}

func TestAnEagerStartDoublesAtItsFirstGrowth(t *testing.T) {
	for want, c := range map[int]Controller{20: NewThroughput(16), 32: NewEagerThroughput(16)} {
		newBroker().serve(ranged(c), 130*time.Millisecond) // the first delay, and one round
		if c.Size() != want {
			t.Errorf("the size is %d, want %d", c.Size(), want)
		}
	}
}

func TestAWindowThatIsNeverFullDoesNotGrow(t *testing.T) {
	for name, c := range adaptive(20) {
		b := newBroker()
		b.offered = 4
		b.serve(c, 10*time.Second)
		if c.Size() != 20 {
			t.Errorf("%s: the size is %d", name, c.Size())
		}
	}
}

func TestASizeKeepsToItsRangeAndTheCeilingWins(t *testing.T) {
	for _, r := range []struct{ floor, ceiling int }{{4, 30}, {500, 1000}, {500, 40}} {
		for name, c := range adaptive(100) {
			c.SetRange(r.floor, r.ceiling)
			newBroker().serve(c, 10*time.Second)
			if c.Size() < min(r.floor, r.ceiling) || c.Size() > r.ceiling {
				t.Errorf("%s in %+v: the size is %d", name, r, c.Size())
			}
		}
	}
}
