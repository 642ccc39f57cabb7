package session

import (
	"math"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

const (
	// allowance is what a peer may have waiting when memory is spent, so that a client whose
	// traffic simply passes through is served whatever the others do.
	allowance = 4 << 10
	// tableAllowance is the same for a connection's tables.
	tableAllowance = 64 << 10
	// stuckTime is how long a connection may need memory, and get nowhere, before somebody is closed for it.
	stuckTime = time.Second
)

// budget is a session's account with the memory limit.
type budget struct {
	charged    int
	unaccepted int // the part of charged that counts as that of an unaccepted client
	tables     int // filters and aliases
	lingering  int // output that was unsent at the close
	stuckAt    time.Duration
}

func (b *budget) progressed() { b.stuckAt = 0 }

func (s *Session) measureTables() {
	s.budget.tables = s.aliasesIn.Size() + s.aliasesOut.Size()
	if s.legacy != nil {
		s.budget.tables += s.legacy.filters.Size()
	}
}

func (s *Session) noteUnsent(t *turn.Turn) {
	for side := range s.peers {
		p := &s.peers[side]
		if t.Unsent[side] < p.unsent {
			s.flows[side].active = t.Now
			s.budget.progressed()
		}
		p.unsent, p.answers = t.Unsent[side], min(p.answers, t.Unsent[side])
	}
}

// charge brings the server's account of held bytes up to date.
func (s *Session) charge() {
	total, unaccepted := s.budget.tables+s.budget.lingering, 0
	for side := range s.peers {
		total += cap(s.peers[side].partial) + s.peers[side].unsent + s.flows[side].memory()
	}
	if o := s.opening; o != nil {
		total += len(o.raw) + cap(o.early)
		unaccepted = total
	}
	s.setCharge(total, unaccepted)
}

func (s *Session) setCharge(total, unaccepted int) {
	b := &s.budget
	if total != b.charged {
		s.commons.Memory.Add(int64(total - b.charged))
	}
	if unaccepted != b.unaccepted {
		s.commons.unaccepted.Add(int64(unaccepted - b.unaccepted))
	}
	b.charged, b.unaccepted = total, unaccepted
}

// Memory is the number of bytes that the session holds.
func (s *Session) Memory() int { return s.budget.charged }

// decideReading says which peers to read, and keeps the clocks that stand still while one is not.
func (s *Session) decideReading(t *turn.Turn) (read [2]bool) {
	starved, stuck := false, false
	for _, side := range [2]turn.Side{client, broker} {
		p := &s.peers[side]
		expected := s.expects(side)
		p.hungUp = p.hungUp || t.HungUp[side]
		if expected && s.wantsMore(side) {
			read[side] = s.Room(side) > 0
			starved = starved || !read[side]
			stuck = stuck || !read[side] && s.phase >= open && (s.owes(side) || side == broker && p.hungUp || s.flows[side.Other()].queue.count() == 0)
		}
		switch paused := expected && !read[side]; {
		case paused && !p.paused:
			p.paused, p.pausedAt = true, t.Now
		case !paused && p.paused:
			if side == client && p.pausedAt < s.backlogUntil {
				s.backlogUntil += t.Now - p.pausedAt
			}
			p.paused, p.resumedAt, p.heard = false, t.Now, min(p.heard+t.Now-p.pausedAt, t.Now)
		}
	}
	if starved {
		s.host.Starved(s.phase >= open)
	}
	if !stuck {
		s.budget.stuckAt = 0
	} else if s.budget.stuckAt == 0 {
		s.budget.stuckAt = t.Now + stuckTime
	}
	return read
}

// expects reports whether a peer may still send anything.
func (s *Session) expects(side turn.Side) bool {
	switch {
	case s.phase >= open:
		return !s.peers[side].gone
	case side == client:
		return !s.opening.clientClosed
	}
	return s.phase >= connecting
}

// wantsMore reports whether to read a peer, memory allowing.
func (s *Session) wantsMore(side turn.Side) bool {
	switch {
	case s.phase < open:
		return side == broker || s.phase == greeting || len(s.opening.early) < s.policy.ToBroker.Buffer
	case s.peers[side].hungUp:
		return true // what is left is no more than a socket holds, and its close matters
	case s.peers[side].answers >= socketSlack:
		return false // it asks, and does not read the answers
	}
	return !s.full(&s.flows[side.Other()]) || s.owes(side) || side == client && s.ending.rivalUntil != 0
}

func (s *Session) full(f *flow) bool {
	unsent := s.peers[f.to].unsent
	if s.drops(f) { // QoS 0 must be read to be dropped, so only the rest can fill the buffer
		return f.queue.acked.bytes >= f.limits.Buffer || unsent >= f.limits.Buffer+2*maxTurnOutput
	}
	return f.queue.bytes()+unsent >= f.limits.Buffer
}

// owes reports whether something that the other peer waits for may lie behind this one's flood.
func (s *Session) owes(side turn.Side) bool {
	f, back := &s.flows[side], &s.flows[side.Other()]
	return f.flights.oldest() != nil || f.requests.owed > 0 || back.awaited > 0 || back.awaitedHere > 0
}

// Room is how many bytes may be read from a peer now. Memory may have run out since Settle.
func (s *Session) Room(side turn.Side) int {
	f := &s.flows[side.Other()]
	switch {
	case s.phase < open:
		return s.roomWhileOpening(side)
	case !s.commons.Spent(true):
		return math.MaxInt
	case s.budget.tables+f.flights.memory()+f.requests.memory > tableAllowance:
		return 0
	}
	return max(allowance-len(s.peers[side].partial)-f.queue.memory()-s.peers[f.to].unsent, 0)
}

func (s *Session) roomWhileOpening(side turn.Side) int {
	partial := s.peers[side].partial
	h, _ := codec.ReadHeader(partial)
	waiting, limit := len(partial), max(allowance, h.Size())
	if side == client && s.phase > greeting {
		waiting, limit = len(s.opening.early), s.policy.ToBroker.Buffer
	}
	if side == client && s.commons.Spent(false) {
		limit = min(limit, allowance)
	}
	return max(limit-waiting, 0)
}
