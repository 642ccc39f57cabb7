package session

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/memory"
)

const (
	// stuckTime is how long a flow must have got nowhere before the pool hears of it.
	stuckTime = time.Second
	// stalledMemory is the least that a stalled flow must hold to be worth closing. A flow can reach it on its allowance.
	stalledMemory = 4 * memory.Allowance
)

// claim is a session's dealings with the pool. It has one only while it needs a loan, or holds memory for a stalled client.
type claim struct {
	*memory.Claim
	wanted, lent [2]int  // by sender
	gathering    [2]bool // the packet that was half read when the loan was given is still not whole
	lentAt       time.Duration
}

// loan is how much a sender may have waiting by its loan.
func (c *claim) loan(side turn.Side) int {
	if c == nil {
		return 0
	}
	return c.lent[side]
}

func (c *claim) packetEnded(side turn.Side) {
	if c != nil {
		c.gathering[side] = false
	}
}

func (c *claim) awaitsLoan() bool { return c != nil && c.wanted != c.lent }

// settleClaim tells the pool what the session needs, and reports whether a loan has begun or ended.
func (s *Session) settleClaim(now time.Duration) (loanChanged bool) {
	mayNeedClaim := s.peers[client].paused || s.peers[broker].paused || s.budget.charged > stalledMemory
	if !mayNeedClaim && s.budget.claim == nil {
		return false
	}
	wanted := [2]int{s.loanWanted(now, client), s.loanWanted(now, broker)}
	usage := s.stall(now)
	usage.Loan = wanted[client] + wanted[broker]
	if usage == (memory.Usage{}) {
		hadLoan := s.budget.claim.loan(client)+s.budget.claim.loan(broker) > 0
		s.dropClaim()
		return hadLoan
	}
	if s.budget.claim == nil {
		s.budget.claim = &claim{Claim: s.server.Memory.NewClaim(s.host)}
	}
	c := s.budget.claim
	c.wanted = wanted
	if c.awaitsLoan() && c.lent == [2]int{} { // whatever it looks like, the wait is not its client's fault
		usage = memory.Usage{Loan: usage.Loan}
	}
	lent := s.server.Memory.Update(c.Claim, usage)
	if !c.awaitsLoan() {
		return false
	}
	if !lent {
		s.notifyMemoryAwaited()
		return false
	}
	for _, side := range sides {
		if wanted[side] > c.lent[side] {
			c.gathering[side] = s.peers[side].partial != nil
			c.lentAt = now
		}
	}
	c.lent = wanted
	return true
}

func (s *Session) notifyMemoryAwaited() {
	c := s.budget.claim
	for _, side := range sides {
		if c.wanted[side] > c.lent[side] {
			s.flows[side.Other()].notify(MemoryAwaited)
		}
	}
}

func (s *Session) dropClaim() {
	if c := s.budget.claim; c != nil {
		s.server.Memory.Drop(c.Claim)
		s.budget.claim = nil
	}
}

// loanWanted is the loan that a sender needs. Once it has one, it keeps it until it fits in its share again.
func (s *Session) loanWanted(now time.Duration, side turn.Side) int {
	if !s.phase.established() {
		return 0
	}
	f := &s.flows[side.Other()]
	p := f.sender
	kept := s.budget.claim.loan(side)
	if kept > 0 && !s.budget.claim.gathering[side] && f.buffered() < f.buffer() {
		return 0 // also if it needs another at once, for which it goes to the end of the queue
	}
	switch {
	case !p.paused:
	case s.full(side):
		if at := s.onlyReadingHelpsAt(side); at != 0 && at <= now && f.buffered() < f.readOnCeiling() {
			return max(kept, f.readOnCeiling())
		}
	case s.outgrewAssembly(side) && !s.canStream(side) && !s.exceedsMemoryLimit(side):
		return max(kept, p.partialSize())
	}
	return kept
}

// stall returns what the session holds for a client that has stopped making progress.
func (s *Session) stall(now time.Duration) (u memory.Usage) {
	for _, to := range sides {
		if since := s.stalledSince(to); since != 0 && now-since >= stuckTime {
			u.StalledBytes += s.flows[to].memory()
			u.StalledSince = turn.Earlier(u.StalledSince, since)
		}
	}
	if s.phase.established() && s.tablesOutgrown() {
		u.StalledBytes = s.budget.charged
		u.StalledSince = turn.Earlier(u.StalledSince, s.peers[client].pausedAt)
	}
	return u
}

// noteGrowth follows a client whose messages cannot move until it has sent more: the rest of a packet, or all that lies before a PUBREL.
// Only a good piece more is progress. With pings or a trickle it could hold its memory for ever.
func (s *Session) noteGrowth(now time.Duration) {
	const piece = 16 << 10
	f := &s.flows[broker]
	waiting := len(f.sender.partial) + f.buffered()
	if waiting <= memory.Allowance {
		if f.mostWaiting != 0 {
			f.mostWaiting = 0
		}
		return
	}
	f.wake()
	claim := s.budget.claim
	hasMoved := f.activeAt > f.grewAt || (claim != nil && claim.lentAt > f.grewAt)
	if hasMoved || f.mostWaiting == 0 || waiting >= f.mostWaiting+piece {
		f.mostWaiting = max(waiting, 1)
		f.grewAt = now
	}
}

// stalledSince is since when a flow that holds memory has waited for the client to move, or zero.
// A wait for the broker, or for a limit of sluice's own, is not held against the client.
func (s *Session) stalledSince(to turn.Side) time.Duration {
	f := &s.flows[to]
	if !s.phase.established() || f.memory() <= stalledMemory {
		return 0
	}
	c := &s.peers[client]
	since := max(f.activeAt, c.resumedAt, 1)
	if claim := s.budget.claim; claim != nil {
		since = max(since, claim.lentAt)
		if claim.awaitsLoan() && claim.loan(to.Other()) > 0 {
			return since // it needs a larger loan, and others may be waiting for the one that it has
		}
	}
	switch {
	case to == client && c.unsent > 0:
		return since
	case c.paused:
		return 0
	case to == client && f.receiverOwes():
		return since
	case to == broker && (c.partial != nil || f.senderOwes()):
		return max(since, f.grewAt)
	}
	return 0
}

// claimDueAt is when the session has to look at its claim again, or zero.
func (s *Session) claimDueAt(now time.Duration) (first time.Duration) {
	if s.budget.claim != nil { // nobody says when memory has become short or free, so it looks now and then
		return now + stuckTime
	}
	if s.budget.charged <= stalledMemory {
		return 0
	}
	for _, to := range sides {
		if since := s.stalledSince(to); since != 0 {
			first = turn.Earlier(first, since+stuckTime)
		}
	}
	return first
}
