package unaccepted

import (
	"container/list"
	"net/netip"
	"time"
)

// Socket is one socket's place in a pool. Its last call is Accept or Remove.
type Socket struct {
	pool    *Pool
	arrived time.Time
	peer    netip.Addr
	number  uint64

	// Guarded by the pool's lock.
	group   *group // nil once it has been shed or has left
	element *list.Element
	joined  time.Time // when it came into its group
	memory  int
	shedFor Shortage
	onShed  func(Shortage)
}

// Add enters a new socket from a peer, at the cost of some memory. It follows AwaitRoom.
func (p *Pool) Add(peer netip.Addr, memory int) *Socket {
	s := &Socket{pool: p, arrived: time.Now(), peer: peer, memory: memory}
	p.mu.Lock()
	defer p.unlock()
	p.added++
	s.number = p.added
	s.joinGroup(&p.silent)
	return s
}

func (s *Socket) joinGroup(g *group) {
	s.group = g
	s.joined = time.Now()
	s.element = g.sockets.PushBack(s)
	g.memory += s.memory
}

func (s *Socket) leaveGroup() {
	s.group.sockets.Remove(s.element)
	s.group.memory -= s.memory
	s.group = nil
	s.element = nil
}

// Number rises with each socket that is added.
func (s *Socket) Number() uint64 { return s.number }

// OnShed says how to close the socket, in place of any earlier way. If the socket has been shed already, f is called at once.
func (s *Socket) OnShed(f func(Shortage)) {
	s.pool.mu.Lock()
	s.onShed = f
	short := s.shedFor
	s.pool.unlock()
	if short != None {
		f(short)
	}
}

// SetMemory says that an incomplete socket has begun to send, and what it costs.
func (s *Socket) SetMemory(memory int) { s.move(&s.pool.begun, memory) }

// Wait says that the socket has sent a whole CONNECT, and what it costs.
func (s *Socket) Wait(memory int) { s.move(&s.pool.waiting, memory) }

func (s *Socket) move(to *group, memory int) {
	p := s.pool
	p.mu.Lock()
	defer p.unlock()
	if s.group == nil {
		return
	}
	s.group.memory += memory - s.memory
	s.memory = memory
	if s.group != to {
		if to == &p.waiting {
			p.noteConnect(time.Since(s.arrived))
		}
		s.leaveGroup()
		s.joinGroup(to)
	}
	p.trim()
}

// Renew makes the socket the last at its stage to be shed.
func (s *Socket) Renew() {
	s.pool.mu.Lock()
	defer s.pool.unlock()
	if s.group != nil {
		s.group.sockets.MoveToBack(s.element)
	}
}

// Linger says that the socket has had its answer and only waits to be closed, which makes it the first to be shed.
func (s *Socket) Linger() {
	p := s.pool
	p.mu.Lock()
	defer p.unlock()
	if s.group == nil {
		return
	}
	s.leaveGroup()
	s.memory = 0
	s.joinGroup(&p.lingering)
	p.signalChange()
}

// MayBeAhead reports whether a socket from the same peer, which came just before this one, has yet to show its CONNECT.
// Sockets are read side by side, so a client's CONNECTs may be seen in another order than it sent them in.
func (s *Socket) MayBeAhead() bool {
	p := s.pool
	p.mu.Lock()
	defer p.unlock()
	return p.silent.hasYoungPredecessor(s) || p.begun.hasYoungPredecessor(s)
}

// Accept takes the socket out of the pool, as the broker has accepted it. It counts against the descriptors until Pool.RemoveAccepted.
func (s *Socket) Accept() {
	p := s.pool
	p.mu.Lock()
	defer p.unlock()
	s.leave()
	p.accepted++
	p.waits.forAcceptance = 0
}

// Remove follows the close of a socket that was never accepted.
func (s *Socket) Remove() {
	s.pool.mu.Lock()
	defer s.pool.unlock()
	s.leave()
}

func (s *Socket) leave() {
	if s.group != nil {
		s.leaveGroup()
	} else {
		s.pool.leaving--
	}
	s.pool.signalChange()
}
