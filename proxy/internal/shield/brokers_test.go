package shield

import (
	"cmp"
	"container/heap"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/backpressure"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

// modelBroker is a broker that works through messages one at a time.
type modelBroker struct {
	capacity func(now time.Duration) float64 // messages a second
	distance time.Duration                   // there and back
	jitter   time.Duration                   // up to this much more, for each message
	commit   time.Duration                   // it answers only at multiples of this
	stalls   func(now time.Duration) (until time.Duration)
	ignores  func(client int) bool

	busyUntil time.Duration
}

func steady(perSecond float64) func(time.Duration) float64 {
	return func(time.Duration) float64 { return perSecond }
}

// answerAt takes a message, and returns when its answer is back.
func (b *modelBroker) answerAt(now time.Duration, random *rand.Rand) time.Duration {
	start := max(now+b.distance/2, b.busyUntil)
	if b.stalls != nil {
		start = max(start, b.stalls(start))
	}
	b.busyUntil = start + time.Duration(float64(time.Second)/b.capacity(start))
	done := b.busyUntil
	if b.commit > 0 {
		done = (done/b.commit + 1) * b.commit
	}
	if b.jitter > 0 {
		done += time.Duration(random.Int64N(int64(b.jitter)))
	}
	return done + b.distance/2
}

// modelClient does for the window what a session does. It has a window of its own, and its bookings run out.
type modelClient struct {
	id       int
	limiter  *Limiter
	live     bool
	size     int
	window   int
	waiting  int // messages
	inFlight int
	woken    bool
	dueAt    time.Duration
}

const ownWindow = 16

type modelEvent struct {
	at    time.Duration
	order int
	run   func()
}

type modelEvents []modelEvent

func (e modelEvents) Len() int      { return len(e) }
func (e modelEvents) Swap(i, j int) { e[i], e[j] = e[j], e[i] }
func (e modelEvents) Less(i, j int) bool {
	return cmp.Or(cmp.Compare(e[i].at, e[j].at), e[i].order-e[j].order) < 0
}
func (e *modelEvents) Push(x any) { *e = append(*e, x.(modelEvent)) }
func (e *modelEvents) Pop() any {
	last := (*e)[len(*e)-1]
	*e = (*e)[:len(*e)-1]
	return last
}

// answer is one message that came back.
type answer struct {
	at, ackTime time.Duration
	client      *modelClient
}

// plant is model clients and a model broker on either side of the real window and its controller.
type plant struct {
	*rig
	broker  *modelBroker
	random  *rand.Rand
	now     time.Duration
	events  modelEvents
	planned int
	clients []*modelClient
	answers []answer
}

const beginning = time.Second

func defaultUpstream() config.Upstream {
	return config.Upstream{MaxInflight: 1024, MaxInflightBytes: 8 << 20, Adaptive: &config.Adaptive{MinInflight: 16}}
}

func newPlant(t *testing.T, u config.Upstream, b modelBroker, seed uint64) *plant {
	return &plant{rig: newRig(t, u), broker: &b, random: rand.New(rand.NewPCG(seed, 0)), now: beginning}
}

func (p *plant) at(when time.Duration, run func()) {
	p.planned++
	heap.Push(&p.events, modelEvent{when, p.planned, run})
}

func (p *plant) runUntil(end time.Duration) {
	for len(p.events) > 0 && p.events[0].at <= end {
		e := heap.Pop(&p.events).(modelEvent)
		p.now = e.at
		e.run()
	}
	p.now = end
}

func (p *plant) connect(size int, live bool) *modelClient {
	c := &modelClient{id: len(p.clients), size: size, live: live, window: ownWindow}
	c.limiter = p.join("", policy.Policy{}, func() {
		if !c.woken {
			c.woken = true
			p.at(p.now, func() { c.woken = false; p.serve(c) })
		}
	})
	p.clients = append(p.clients, c)
	return c
}

// flood adds clients whose backlogs never end.
func (p *plant) flood(clients, size int) {
	for range clients {
		c := p.connect(size, false)
		c.waiting = math.MaxInt
		p.at(p.now, func() { p.serve(c) })
	}
}

// sensor adds a live client, and returns the most messages that it has had waiting at once.
func (p *plant) sensor(period time.Duration) (c *modelClient, mostWaiting *int) {
	c, mostWaiting = p.connect(100, true), new(int)
	var send func()
	send = func() {
		c.waiting++
		p.serve(c)
		*mostWaiting = max(*mostWaiting, c.waiting)
		p.at(p.now+period, send)
	}
	p.at(p.now, send)
	return c, mostWaiting
}

// serve is one event of a client's.
func (p *plant) serve(c *modelClient) {
	state := limit.FlowState{BrokerRead: true, FirstIsAcked: true}
	for c.waiting > 0 && c.inFlight < c.window && state.HeldBy == limit.None {
		request := credit.Request{Size: c.size, Ready: min(c.waiting, c.window-c.inFlight), Acked: true, Live: c.live}
		if state.HeldBy = c.limiter.Take(p.now, request, backpressure.Message{}); state.HeldBy == limit.None {
			p.send(c)
		}
	}
	if due := c.limiter.Settle(p.now, state); due != 0 && (c.dueAt <= p.now || due < c.dueAt) {
		c.dueAt = due
		p.at(due, func() { p.serve(c) })
	}
}

func (p *plant) send(c *modelClient) {
	c.waiting--
	c.inFlight++
	sent, answered := p.now, time.Duration(math.MaxInt64)
	if p.broker.ignores == nil || !p.broker.ignores(c.id) {
		answered = p.broker.answerAt(p.now, p.random)
	}
	expires := answered > sent+2*time.Second
	if expires {
		p.at(sent+2*time.Second, func() { c.limiter.EndBooking(c.size); p.serve(c) })
	}
	p.at(answered, func() {
		c.inFlight--
		c.limiter.Answered(p.now, p.now-sent, c.size)
		if !expires {
			c.limiter.EndBooking(c.size)
		}
		p.answers = append(p.answers, answer{p.now, p.now - sent, c})
		p.serve(c)
	})
}

// between returns the answers a second, and their median ack time, from one moment after the beginning to another.
func (p *plant) between(from, to time.Duration, only ...*modelClient) (perSecond float64, median time.Duration) {
	p.runUntil(max(p.now, beginning+to))
	ackTimes := []time.Duration{0}
	for _, a := range p.answers {
		if a.at >= beginning+from && a.at < beginning+to && (len(only) == 0 || slices.Contains(only, a.client)) {
			ackTimes = append(ackTimes, a.ackTime)
		}
	}
	slices.Sort(ackTimes)
	return float64(len(ackTimes)-1) / (to - from).Seconds(), ackTimes[len(ackTimes)/2]
}

func (p *plant) size() float64 { return p.status("max_inflight").Current }
