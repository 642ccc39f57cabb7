package memory

import (
	"slices"
	"time"
)

// Holder is a connection. Its methods may be called from any goroutine, and neither blocks.
type Holder interface {
	// Wake gives it an event, in which it finds that it has its loan.
	Wake()
	// Evict closes it.
	Evict(detail string)
}

// Usage is what a connection says of itself.
type Usage struct {
	// Loan is how many bytes it needs beyond its share.
	Loan int
	// StalledBytes is what it holds for a client that has made no progress since StalledSince. Both are zero if there is none.
	StalledBytes int
	StalledSince time.Duration
}

// Claim is a connection that the pool has to know of, as it needs a loan or has stalled. Most connections never have one.
type Claim struct {
	holder  Holder
	usage   Usage
	lent    int
	lentBy  *lender
	queued  *lender // where it waits for its loan, or for a larger one
	evicted bool
}

// lender gives loans out of one part of the limit, in the order in which they were asked for.
type lender struct {
	lent  int64
	queue []*Claim
}

// NewClaim enters a connection. The claim must be dropped in the end.
func (p *Pool) NewClaim(h Holder) *Claim {
	c := &Claim{holder: h}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.claims[c] = struct{}{}
	signal(p.claimed)
	return c
}

// Update replaces what a connection has said, and reports whether it has the loan that it needs. If not, it is woken when it has.
func (p *Pool) Update(c *Claim, u Usage) (lent bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	loanChanged := u.Loan != c.usage.Loan
	c.usage = u
	if loanChanged {
		p.requeue(c)
		p.lend()
	}
	return c.lent >= u.Loan
}

// Drop forgets a claim, and takes back its loan.
func (p *Pool) Drop(c *Claim) {
	p.Update(c, Usage{})
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.claims, c)
}

// requeue follows a change in the loan that a connection needs.
func (p *Pool) requeue(c *Claim) {
	if l := c.queued; l != nil {
		l.queue = slices.DeleteFunc(l.queue, func(other *Claim) bool { return other == c })
		c.queued = nil
	}
	if c.usage.Loan == 0 {
		c.repay()
	}
	if c.usage.Loan <= c.lent {
		return
	}
	l := p.lenderOf(c.usage.Loan)
	c.queued = l
	if c.lent > 0 { // those in the queue may be waiting for what it has, which it cannot give back before it gets more
		l.queue = slices.Insert(l.queue, 0, c)
	} else {
		l.queue = append(l.queue, c)
	}
}

func (c *Claim) repay() {
	if c.lentBy != nil {
		c.lentBy.lent -= int64(c.lent)
	}
	c.lentBy = nil
	c.lent = 0
}

// lenderOf keeps small loans apart, so that they never queue behind large ones.
func (p *Pool) lenderOf(loan int) *lender {
	if int64(loan) <= p.Limit()/256 {
		return &p.lenders[0]
	}
	return &p.lenders[1]
}

// lend gives every loan whose turn has come.
func (p *Pool) lend() {
	p.lenders[1].lend(p.Limit() / 4) // first, as a connection that gets a large loan may repay a small one
	p.lenders[0].lend(p.Limit() / 8)
}

func (l *lender) lend(capacity int64) {
	for len(l.queue) > 0 {
		c := l.queue[0]
		toOthers := l.lent
		if c.lentBy == l {
			toOthers -= int64(c.lent)
		}
		if toOthers > 0 && toOthers+int64(c.usage.Loan) > capacity {
			return
		}
		l.queue[0] = nil
		l.queue = l.queue[1:]
		c.queued = nil
		c.repay()
		c.lent = c.usage.Loan
		c.lentBy = l
		l.lent += int64(c.lent)
		c.holder.Wake()
	}
}
