package shield

import (
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/quota"
)

const (
	// minimumShare is the part of a rate that a replica keeps whatever its lease, as a rate of zero would be no limit.
	minimumShare = 0.001
	// meterTime is the least time over which a rate's use is measured.
	meterTime = 400 * time.Millisecond
)

// bucket is a rate that many connections share. Those that wait are served in turn, by one timer.
type bucket struct {
	fleet   *fleet
	limited atomic.Bool

	mu       sync.Mutex
	portions [2]portion // messages and bytes
	burst    int
	rate     quota.Rate
	line     credit.Line
	timer    *time.Timer
	opened   bool // the broker has accepted one of its clients; until then it requests no share of a fleet's rate
	leased   bool // it has had its first lease
	waited   bool // since the last round of leases

	since           time.Duration
	used, perSecond [2]float64 // counted since then, and the rate a second that was measured before
}

// payment is one message's place in line. The bucket's lock guards it.
type payment struct{ waiter credit.Waiter }

func (p *payment) isPaid() bool { return p.waiter.Granted.Messages > 0 }

func newBucket(f *fleet, owner, setting string) *bucket {
	return &bucket{fleet: f, portions: [2]portion{{owner: owner, setting: setting}, {owner: owner, setting: "bytes_per_second"}}}
}

func (b *bucket) configure(r policy.Rates) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for i, limit := range [2]float64{r.MessagesPerSecond, float64(r.BytesPerSecond)} {
		isNew := b.portions[i].configure(b.fleet, limit, false)
		if isNew {
			b.leased = false
			if b.opened {
				b.fleet.requestLease(b)
			}
		}
	}
	b.burst = r.Burst
	b.line.MessageBytes = messageBytes(r)
	b.limited.Store(r != policy.Rates{})
	b.apply()
}

// messageBytes is how many bytes use up as much of some rates as one message does.
func messageBytes(r policy.Rates) int {
	const smallMessage = 64
	switch {
	case r.BytesPerSecond == 0:
		return 0
	case r.MessagesPerSecond == 0:
		return smallMessage
	}
	return max(int(float64(r.BytesPerSecond)/r.MessagesPerSecond), 1)
}

func (b *bucket) open() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.opened {
		b.opened = true
		b.fleet.requestLease(b)
	}
}

// granted fills the buckets at their first lease, as they began with only the starter share's depth.
func (b *bucket) granted(last bool) {
	if !b.leased && last {
		b.rate = quota.Rate{}
		b.leased = true
	}
	b.apply()
}

// apply fits the rate, and its depth, to the shares.
func (b *bucket) apply() {
	var shares [2]float64
	for i, p := range b.portions {
		shares[i] = max(p.share, p.limit*minimumShare)
	}
	burst := 0
	if limit := b.portions[0].limit; limit > 0 {
		burst = int(math.Ceil(float64(b.burst) * (shares[0] / limit)))
	}
	b.rate.Set(time.Now(), shares[0], burst, int64(math.Ceil(shares[1])))
	b.serve()
}

// pay reports whether a message is paid for. If not, it waits in line.
func (b *bucket) pay(now time.Duration, p *payment, r credit.Request, weight int) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if p.isPaid() {
		return true
	}
	if !p.waiter.Waiting() {
		paid := b.payIfFree(now, r.Size)
		if paid {
			p.waiter.Granted = credit.Of(1, r.Size)
			return true
		}
	}
	r.Ready = 1 // a rate's tokens cannot be given back, so they are not taken ahead
	b.line.Join(&p.waiter, r, weight)
	b.waited = true
	if b.line.First() == &p.waiter {
		b.serve()
	}
	return p.isPaid()
}

// payNow reports whether a message that will not wait was paid for.
func (b *bucket) payNow(now time.Duration, size int) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.payIfFree(now, size)
}

func (b *bucket) payIfFree(now time.Duration, size int) bool {
	at := b.fleet.epoch.Add(now)
	if b.line.Len() > 0 || b.rate.Wait(at, size) > 0 {
		return false
	}
	b.take(at, size)
	return true
}

func (b *bucket) take(at time.Time, size int) {
	b.rate.Take(at, size)
	b.count(at.Sub(b.fleet.epoch), size)
}

// countUnpaid measures what observe mode lets through without paying, so that the rate in use is the real demand.
func (b *bucket) countUnpaid(now time.Duration, size int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.count(now, size)
}

func (b *bucket) count(now time.Duration, size int) {
	b.measure(now)
	b.used[0]++
	b.used[1] += float64(size)
}

// serve pays for those first in line, and sets the timer for the next.
func (b *bucket) serve() {
	for now := time.Now(); b.line.Len() > 0; {
		first := b.line.First()
		size := first.Size()
		if wait := b.rate.Wait(now, size); wait > 0 {
			if b.timer == nil {
				b.timer = time.AfterFunc(wait, b.due)
			}
			b.timer.Reset(wait)
			return
		}
		b.take(now, size)
		b.line.Grant(first, nil)
	}
}

func (b *bucket) due() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.serve()
}

// reset makes a payment as new: its message has left, or never will.
func (b *bucket) reset(p *payment) {
	b.mu.Lock()
	defer b.mu.Unlock()
	p.waiter.Collect()
	if p.waiter.Waiting() {
		b.line.Leave(&p.waiter)
		b.serve()
	}
}

// expectedWait is how long one more would wait, at the whole fleet's rate.
func (b *bucket) expectedWait() time.Duration {
	b.mu.Lock()
	defer b.mu.Unlock()
	p := b.portions[0]
	if p.limit == 0 {
		return 0
	}
	first := b.rate.Wait(time.Now(), 0).Seconds() * p.share / p.limit
	return time.Duration((first + float64(b.line.Len())/p.limit) * float64(time.Second))
}

func (b *bucket) isFull() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.rate.Full(time.Now())
}

func (b *bucket) measure(now time.Duration) {
	if elapsed := now - b.since; elapsed >= meterTime {
		b.perSecond = [2]float64{b.used[0] / elapsed.Seconds(), b.used[1] / elapsed.Seconds()}
		b.since = now
		b.used = [2]float64{}
	}
}

func (b *bucket) requests(urgent bool) (requests []ShareRequest) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.measure(b.fleet.now())
	for i := range b.portions {
		p := &b.portions[i]
		demand := b.perSecond[i] * headroom
		last := i == 1 || b.portions[1].limit == 0
		if b.waited {
			demand = p.limit
		}
		if p.limit > 0 && b.opened {
			c := p.request(b.fleet, b, &b.mu, demand, func(bool) { b.granted(last) })
			c.Standby = true
			requests = append(requests, c)
		}
	}
	b.waited = (b.waited && urgent) || b.line.Len() > 0
	return requests
}

func (b *bucket) status() []stats.SharedLimit {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.measure(b.fleet.now())
	return []stats.SharedLimit{b.portions[0].status(b.perSecond[0], b.line.Len()), b.portions[1].status(b.perSecond[1], b.line.Len())}
}
