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

// LoanRequest is a connection that the pool has to know of, as it needs a loan or has stalled. Most connections never have one.
type LoanRequest struct {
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
	queue []*LoanRequest
}

// NewLoanRequest enters a connection. The request must be dropped in the end.
func (p *Pool) NewLoanRequest(h Holder) *LoanRequest {
	r := &LoanRequest{holder: h}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.requests[r] = struct{}{}
	signal(p.requested)
	return r
}

// Update replaces what a connection has said, and reports whether it has the loan that it needs. If not, it is woken when it has.
func (p *Pool) Update(r *LoanRequest, u Usage) (lent bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	loanChanged := u.Loan != r.usage.Loan
	r.usage = u
	if loanChanged {
		p.requeue(r)
		p.lend()
	}
	return r.lent >= u.Loan
}

// Drop forgets a request, and takes back its loan.
func (p *Pool) Drop(r *LoanRequest) {
	p.Update(r, Usage{})
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.requests, r)
}

// requeue follows a change in the loan that a connection needs.
func (p *Pool) requeue(r *LoanRequest) {
	if l := r.queued; l != nil {
		l.queue = slices.DeleteFunc(l.queue, func(other *LoanRequest) bool { return other == r })
		r.queued = nil
	}
	if r.usage.Loan == 0 {
		r.repay()
	}
	if r.usage.Loan <= r.lent {
		return
	}
	l := p.lenderOf(r.usage.Loan)
	r.queued = l
	if r.lent > 0 { // those in the queue may be waiting for what it has, which it cannot give back before it gets more
		l.queue = slices.Insert(l.queue, 0, r)
	} else {
		l.queue = append(l.queue, r)
	}
}

func (r *LoanRequest) repay() {
	if r.lentBy != nil {
		r.lentBy.lent -= int64(r.lent)
	}
	r.lentBy = nil
	r.lent = 0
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
		r := l.queue[0]
		toOthers := l.lent
		if r.lentBy == l {
			toOthers -= int64(r.lent)
		}
		if toOthers > 0 && toOthers+int64(r.usage.Loan) > capacity {
			return
		}
		l.queue[0] = nil
		l.queue = l.queue[1:]
		r.queued = nil
		r.repay()
		r.lent = r.usage.Loan
		r.lentBy = l
		l.lent += int64(r.lent)
		r.holder.Wake()
	}
}
