package unaccepted

import (
	"container/list"
	"net/netip"
	"time"
)

// Socket is one socket's place in a lobby. Its last call is Accept or Remove.
type Socket struct {
	lobby   *Lobby
	arrived time.Time
	peer    netip.Addr
	number  uint64

	// told is what its owner last said, so that saying it again after each event takes no lock.
	told struct {
		group  *group
		memory int
	}

	// Guarded by the lobby's lock.
	group   *group // nil once it has been shed or has left
	element *list.Element
	joined  time.Time // when it came into its group
	memory  int
	shedFor Shortage
	onShed  func(Shortage)
}

// Add enters a new socket from a peer, at the cost of some memory. It follows AwaitRoom.
func (l *Lobby) Add(peer netip.Addr, memory int) *Socket {
	s := &Socket{lobby: l, arrived: time.Now(), peer: peer, memory: memory}
	l.mu.Lock()
	defer l.unlock()
	l.added++
	s.number = l.added
	s.joinGroup(&l.silent)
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
	s.lobby.mu.Lock()
	s.onShed = f
	short := s.shedFor
	s.lobby.unlock()
	if short != None {
		f(short)
	}
}

// SetMemory says that an incomplete socket has begun to send, and what it costs.
func (s *Socket) SetMemory(memory int) { s.move(&s.lobby.begun, memory) }

// Wait says that the socket has sent a whole CONNECT, and what it costs.
func (s *Socket) Wait(memory int) { s.move(&s.lobby.waiting, memory) }

func (s *Socket) move(to *group, memory int) {
	if s.told.group == to && s.told.memory == memory {
		return
	}
	s.told.group = to
	s.told.memory = memory
	l := s.lobby
	l.mu.Lock()
	defer l.unlock()
	if s.group == nil {
		return
	}
	s.group.memory += memory - s.memory
	s.memory = memory
	if s.group != to {
		if to == &l.waiting {
			l.noteConnect(time.Since(s.arrived))
		}
		s.leaveGroup()
		s.joinGroup(to)
	}
	l.trim()
}

// Renew makes the socket the last at its stage to be shed.
func (s *Socket) Renew() {
	s.lobby.mu.Lock()
	defer s.lobby.unlock()
	if s.group != nil {
		s.group.sockets.MoveToBack(s.element)
	}
}

// Linger says that the socket has had its answer and only waits to be closed, which makes it the first to be shed.
func (s *Socket) Linger() {
	l := s.lobby
	if s.told.group == &l.lingering {
		return
	}
	s.told.group = &l.lingering
	l.mu.Lock()
	defer l.unlock()
	if s.group == nil {
		return
	}
	s.leaveGroup()
	s.memory = 0
	s.joinGroup(&l.lingering)
	l.signalChange()
}

// MayBeAhead reports whether a socket from the same peer, which came just before this one, has yet to show its CONNECT.
// Sockets are read side by side, so a client's CONNECTs may be seen in another order than it sent them in.
func (s *Socket) MayBeAhead() bool {
	l := s.lobby
	l.mu.Lock()
	defer l.unlock()
	return l.silent.hasYoungPredecessor(s) || l.begun.hasYoungPredecessor(s)
}

// Accept takes the socket out of the lobby, as the broker has accepted it. It counts against the descriptors until Lobby.RemoveAccepted.
func (s *Socket) Accept() {
	l := s.lobby
	l.mu.Lock()
	defer l.unlock()
	s.leave()
	l.accepted++
	l.waits.forAcceptance = 0
}

// Remove follows the close of a socket that was never accepted.
func (s *Socket) Remove() {
	s.lobby.mu.Lock()
	defer s.lobby.unlock()
	s.leave()
}

func (s *Socket) leave() {
	if s.group != nil {
		s.leaveGroup()
	} else {
		s.lobby.leaving--
	}
	s.lobby.signalChange()
}
