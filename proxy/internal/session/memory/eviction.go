package memory

import (
	"cmp"
	"fmt"
	"slices"
	"time"
)

const (
	// patience is how long a client may make no progress while it holds what another cannot do without.
	patience = 5 * time.Second
	// longPatience is the same while it only makes the others' buffers smaller.
	// A socket can take that long to show that a slow reader is still reading.
	longPatience = time.Minute
)

// Sweep closes stalled connections whose memory others need, and takes first whoever has gone longest without progress.
// It reports whether there are any claims, so that it is worth calling again.
func (p *Pool) Sweep(now time.Duration) (again bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.lend() // a reload may have raised the limit
	var stalled []*Claim
	for c := range p.claims {
		since := c.usage.StalledSince
		outOfTime := since != 0 && now-since >= patience
		if outOfTime && !c.evicted && !c.willBeServed() {
			stalled = append(stalled, c)
		}
	}
	slices.SortFunc(stalled, func(a, b *Claim) int { return cmp.Compare(a.usage.StalledSince, b.usage.StalledSince) })
	for i := range p.lenders {
		p.lenders[i].recall(now, stalled)
	}
	p.freeBuffers(now, stalled)
	return len(p.claims) > 0
}

// willBeServed reports whether a connection queues for a loan that others, who are not queueing themselves, will repay.
func (c *Claim) willBeServed() bool {
	l := c.queued
	if l == nil {
		return false
	}
	toOthers := l.lent
	for _, waiting := range l.queue {
		if waiting.lentBy == l {
			toOthers -= int64(waiting.lent)
		}
	}
	return toOthers > 0
}

// recall closes as many stalled borrowers as it takes to serve the queue.
func (l *lender) recall(now time.Duration, stalled []*Claim) {
	needed := 0
	for _, c := range l.queue {
		needed += c.usage.Loan
	}
	for _, c := range stalled {
		if needed > 0 && c.lentBy == l {
			needed -= c.lent
			c.evict(now)
		}
	}
}

// freeBuffers leaves stalled clients no more than half of the part for buffers, once that is all but used up.
func (p *Pool) freeBuffers(now time.Duration, stalled []*Claim) {
	if p.free() > p.forBuffers()/8 {
		return
	}
	spent := p.Spent()
	candidates := slices.DeleteFunc(stalled, func(c *Claim) bool {
		hasTime := !spent && now-c.usage.StalledSince < longPatience
		return hasTime || c.evicted
	})
	excess := -p.forBuffers() / 2
	for _, c := range candidates {
		excess += int64(c.usage.StalledBytes)
	}
	for _, c := range candidates {
		if excess > 0 {
			excess -= int64(c.usage.StalledBytes)
			c.evict(now)
		}
	}
}

func (c *Claim) evict(now time.Duration) {
	c.evicted = true
	stall := (now - c.usage.StalledSince).Round(time.Second)
	c.holder.Evict(fmt.Sprintf("memory_limit is short, and it has held %d bytes for %v without progress", c.usage.StalledBytes, stall))
}
