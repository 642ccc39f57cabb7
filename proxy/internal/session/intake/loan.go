package intake

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/memory"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/notice"
)

// loan is a session's dealings with the pool. It has them only while it needs a loan, or holds memory for a stalled client.
type loan struct {
	request      *memory.LoanRequest
	wanted, lent [2]int  // by sender
	gathering    [2]bool // the packet that was half read when the loan was given is still not whole
	lentAt       time.Duration
}

// size is how much a sender may have waiting by its loan.
func (l *loan) size(side turn.Side) int {
	if l == nil {
		return 0
	}
	return l.lent[side]
}

func (l *loan) packetEnded(side turn.Side) {
	if l != nil {
		l.gathering[side] = false
	}
}

func (l *loan) awaited() bool { return l != nil && l.wanted != l.lent }

// settleLoan tells the pool what the session needs, and reports whether a loan has begun or ended.
func (in *Intake) settleLoan(now time.Duration) (changed bool) {
	anyPaused := in.env.Peers[client].Paused() || in.env.Peers[broker].Paused()
	mayConcernPool := anyPaused || in.account.charged > stalledMemory
	if !mayConcernPool && in.loan == nil {
		return false
	}
	wanted := [2]int{in.loanWanted(now, client), in.loanWanted(now, broker)}
	usage := in.stall(now)
	usage.Loan = wanted[client] + wanted[broker]
	if usage == (memory.Usage{}) {
		hadLoan := in.loan.size(client)+in.loan.size(broker) > 0
		in.dropLoan()
		return hadLoan
	}
	if in.loan == nil {
		in.loan = &loan{request: in.pool().NewLoanRequest(in.env.Host)}
	}
	l := in.loan
	l.wanted = wanted
	if l.awaited() && l.lent == [2]int{} { // whatever it looks like, the wait is not its client's fault
		usage = memory.Usage{Loan: usage.Loan}
	}
	lent := in.pool().Update(l.request, usage)
	if !l.awaited() {
		return false
	}
	if !lent {
		in.notifyMemoryAwaited()
		return false
	}
	for _, side := range turn.Sides {
		if wanted[side] > l.lent[side] {
			l.gathering[side] = in.HalfRead(side)
			l.lentAt = now
		}
	}
	l.lent = wanted
	return true
}

func (in *Intake) notifyMemoryAwaited() {
	for _, side := range turn.Sides {
		if in.loan.wanted[side] > in.loan.lent[side] {
			in.flows[side.Other()].Notify(notice.MemoryAwaited)
		}
	}
}

func (in *Intake) dropLoan() {
	if in.loan != nil {
		in.pool().Drop(in.loan.request)
		in.loan = nil
	}
}

// loanWanted is the loan that a sender needs. Once it has one, it keeps it until it fits in its share again.
func (in *Intake) loanWanted(now time.Duration, side turn.Side) int {
	f := &in.flows[side.Other()]
	kept := in.loan.size(side)
	if kept > 0 && !in.loan.gathering[side] && f.Buffered() < f.Buffer() {
		return 0 // also if it needs another at once, for which it goes to the end of the queue
	}
	switch {
	case !f.Sender().Paused():
	case in.full(side):
		if at := in.onlyReadingHelpsAt(side); at != 0 && at <= now && f.Buffered() < in.readOnCeiling(f) {
			return max(kept, in.readOnCeiling(f))
		}
	case in.outgrewAssembly(side) && !in.canStream(side) && !in.exceedsMemoryLimit(side):
		return max(kept, in.Partial(side).Size())
	}
	return kept
}

// loanDueAt is when the session has to talk to the pool again, or zero.
func (in *Intake) loanDueAt(now time.Duration) (first time.Duration) {
	if in.loan != nil { // nobody says when memory has become short or free, so it looks now and then
		return now + stuckTime
	}
	if in.account.charged <= stalledMemory {
		return 0
	}
	for _, to := range turn.Sides {
		if since := in.stalledSince(to); since != 0 {
			first = turn.Earlier(first, since+stuckTime)
		}
	}
	return first
}
