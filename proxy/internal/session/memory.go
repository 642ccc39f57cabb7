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
	lingering  int // output that was unsent at the close
	stuckAt    time.Duration
}

func (b *budget) progressed() { b.stuckAt = 0 }

// setStuck starts or stops the timer after which the host is told that the session is stuck.
func (b *budget) setStuck(now time.Duration, stuck bool) {
	if !stuck {
		b.stuckAt = 0
	} else if b.stuckAt == 0 {
		b.stuckAt = now + stuckTime
	}
}

func (b *budget) charge(server *ServerState, total, unaccepted int) {
	if total != b.charged {
		server.Memory.Add(int64(total - b.charged))
		b.charged = total
	}
	if unaccepted != b.unaccepted {
		server.unaccepted.Add(int64(unaccepted - b.unaccepted))
		b.unaccepted = unaccepted
	}
}

// topicMemory is what the filters and aliases cost.
func (s *Session) topicMemory() int {
	return s.aliases.Size() + s.flows[client].aliases.memory() + s.legacy.memory()
}

// chargeMemory brings the server's account of held bytes up to date.
func (s *Session) chargeMemory() {
	total := s.topicMemory() + s.budget.lingering
	for side := range s.peers {
		total += cap(s.peers[side].partial) + s.peers[side].unsent + s.flows[side].memory()
	}
	unaccepted := 0
	if s.phase.handshaking() {
		total += s.handshake.memory()
		unaccepted = total
	}
	s.budget.charge(s.server, total, unaccepted)
}

// Memory is the number of bytes that the session holds.
func (s *Session) Memory() int { return s.budget.charged }

// Room is how many bytes may be read from a peer now. Memory may have run out since Settle.
func (s *Session) Room(side turn.Side) int {
	f := &s.flows[side.Other()]
	switch {
	case s.phase.handshaking():
		return s.roomInHandshake(side)
	case !s.server.Spent(true):
		return math.MaxInt
	case s.topicMemory()+f.tableMemory() > tableAllowance:
		return 0
	}
	waiting := len(f.sender.partial) + f.queue.memory() + f.receiver.unsent
	return max(allowance-waiting, 0)
}

func (s *Session) roomInHandshake(side turn.Side) int {
	partial := s.peers[side].partial
	header, _ := codec.ReadHeader(partial)
	waiting := len(partial)
	most := max(allowance, header.Size())
	if side == client && s.phase.holdsClientInput() {
		waiting = len(s.handshake.early)
		most = s.policy.ToBroker.Buffer
	}
	if side == client && s.server.Spent(false) {
		most = min(most, allowance)
	}
	return max(most-waiting, 0)
}
