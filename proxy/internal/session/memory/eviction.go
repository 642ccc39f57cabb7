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
// It reports whether there are any requests, so that it is worth calling again.
func (p *Pool) Sweep(now time.Duration) (again bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.lend() // a reload may have raised the limit
	var stalled []*LoanRequest
	for r := range p.requests {
		since := r.usage.StalledSince
		outOfTime := since != 0 && now-since >= patience
		if outOfTime && !r.evicted && !r.willBeServed() {
			stalled = append(stalled, r)
		}
	}
	slices.SortFunc(stalled, func(a, b *LoanRequest) int { return cmp.Compare(a.usage.StalledSince, b.usage.StalledSince) })
	for i := range p.lenders {
		p.lenders[i].recall(now, stalled)
	}
	p.freeBuffers(now, stalled)
	return len(p.requests) > 0
}

// willBeServed reports whether a connection queues for a loan that others, who are not queueing themselves, will repay.
func (r *LoanRequest) willBeServed() bool {
	l := r.queued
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
func (l *lender) recall(now time.Duration, stalled []*LoanRequest) {
	needed := 0
	for _, r := range l.queue {
		needed += r.usage.Loan
	}
	for _, r := range stalled {
		if needed > 0 && r.lentBy == l {
			needed -= r.lent
			r.evict(now)
		}
	}
}

// freeBuffers leaves stalled clients no more than half of the part for buffers, once that is all but used up.
func (p *Pool) freeBuffers(now time.Duration, stalled []*LoanRequest) {
	if p.free() > p.forBuffers()/8 {
		return
	}
	spent := p.Spent()
	candidates := slices.DeleteFunc(stalled, func(r *LoanRequest) bool {
		hasTime := !spent && now-r.usage.StalledSince < longPatience
		return hasTime || r.evicted
	})
	excess := -p.forBuffers() / 2
	for _, r := range candidates {
		excess += int64(r.usage.StalledBytes)
	}
	for _, r := range candidates {
		if excess > 0 {
			excess -= int64(r.usage.StalledBytes)
			r.evict(now)
		}
	}
}

func (r *LoanRequest) evict(now time.Duration) {
	r.evicted = true
	stall := (now - r.usage.StalledSince).Round(time.Second)
	r.holder.Evict(fmt.Sprintf("memory_limit is short, and it has held %d bytes for %v without progress", r.usage.StalledBytes, stall))
}
