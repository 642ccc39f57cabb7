// Package unaccepted bounds the sockets that the broker has not accepted: their number, their memory and
// their share of the descriptors. When one of those runs short it sheds the oldest. It does no I/O, and knows nothing of packets.
//
// A socket is incomplete until it has sent a whole CONNECT, and then waits for the broker. When the lobby is full, newcomers
// wait for room (newcomer.go). No number of incomplete sockets can push a waiting one out: only a whole CONNECT can,
// and it is let in to do so only when the broker has stopped accepting clients.
package unaccepted

import (
	"context"
	"sync"
	"time"
)

// trimTime is how soon bounds that have been lowered take effect.
const trimTime = time.Second

// Bounds are the size of a lobby.
type Bounds struct {
	// Connections is how many sockets there are descriptors for, accepted ones included.
	Connections int
	// Places and Memory bound the number of unaccepted sockets, and their bytes. Memory is zero if the sockets cost none.
	Places, Memory int
	// Patience is how long newcomers wait for a full lobby that does not move. It is also how long a socket
	// that has begun to send is safe from them.
	Patience time.Duration
}

// Shortage is the bound that a lobby has met.
type Shortage uint8

// The shortages.
const (
	None Shortage = iota
	Descriptors
	Places
	Memory
)

// Lobby is the unaccepted sockets of one server. Any goroutine may use it.
type Lobby struct {
	currentBounds func() Bounds
	changed       chan struct{} // has a value when there may be room again

	mu     sync.Mutex
	bounds Bounds
	// Incomplete sockets are silent, have begun to send, or have had their answer and linger.
	silent, begun, lingering group
	waiting                  group
	added                    uint64
	leaving                  int // shed, and not closed yet
	accepted                 int // no longer in the lobby, but they use descriptors
	waits                    waits
	notices                  []func() // for the sockets that were shed under the lock
}

// NewLobby returns an empty lobby, which asks for its bounds again and again, as they may change.
func NewLobby(bounds func() Bounds) *Lobby {
	return &Lobby{currentBounds: bounds, bounds: bounds(), changed: make(chan struct{}, 1)}
}

// Run keeps the lobby inside bounds that shrink, until ctx ends.
func (l *Lobby) Run(ctx context.Context) {
	ticker := time.NewTicker(trimTime)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		bounds := l.currentBounds()
		l.mu.Lock()
		l.bounds = bounds
		l.trim()
		l.unlock()
	}
}

func (l *Lobby) shortageOfPlaces(sockets int) Shortage {
	switch {
	case sockets+l.accepted > l.bounds.Connections:
		return Descriptors
	case sockets > l.bounds.Places:
		return Places
	}
	return None
}

// Len is the number of sockets in the lobby.
func (l *Lobby) Len() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.len()
}

func (l *Lobby) len() int { return l.incomplete() + l.waiting.len() }

func (l *Lobby) incomplete() int { return l.silent.len() + l.begun.len() + l.lingering.len() }

func (l *Lobby) memory() int { return l.silent.memory + l.begun.memory + l.waiting.memory }

// trim sheds sockets until the lobby is inside its bounds.
func (l *Lobby) trim() {
	l.shedWhile(l.shortageOfWaiting, l.waiting.victim)
	l.shedWhile(l.shortageOfAll, l.incompleteVictim)
}

func (l *Lobby) shortageOfWaiting() Shortage {
	if l.waiting.memory > l.bounds.Memory/4*3 {
		return Memory
	}
	return l.shortageOfPlaces(l.waiting.len())
}

func (l *Lobby) shortageOfAll() Shortage {
	if l.memory() > l.bounds.Memory {
		return Memory
	}
	return l.shortageOfPlaces(l.len() - extraPlaces)
}

// incompleteVictim returns the incomplete socket to shed however young it is, or nil.
func (l *Lobby) incompleteVictim(short Shortage) *Socket {
	if short == Memory && l.begun.meanMemory() > l.silent.meanMemory() {
		return l.begun.victim(short)
	}
	for _, g := range l.incompleteGroups() {
		if s := g.victim(short); s != nil {
			return s
		}
	}
	return nil
}

// incompleteGroups are in the order in which they are shed.
func (l *Lobby) incompleteGroups() [3]*group { return [3]*group{&l.lingering, &l.silent, &l.begun} }

func (l *Lobby) shedWhile(shortage func() Shortage, victim func(Shortage) *Socket) {
	for short := shortage(); short != None; short = shortage() {
		s := victim(short)
		if s == nil {
			return
		}
		l.shed(s, short)
	}
}

// ShedOldest sheds one socket, if there is one that has had its time, and reports whether it did.
// It is for a process that has run out of descriptors although the lobby is inside its bounds.
func (l *Lobby) ShedOldest() bool {
	l.mu.Lock()
	defer l.unlock()
	for _, g := range l.incompleteGroups() {
		if victim := g.firstIfOlder(leastTime); victim != nil {
			l.shed(victim, Descriptors)
			return true
		}
	}
	return false
}

func (l *Lobby) shed(s *Socket, short Shortage) {
	s.leaveGroup()
	s.shedFor = short
	l.leaving++
	if notify := s.onShed; notify != nil {
		l.notices = append(l.notices, func() { notify(short) })
	}
}

// unlock releases the lock and then tells the sockets that were shed, whose owners may call the lobby.
func (l *Lobby) unlock() {
	notices := l.notices
	l.notices = nil
	l.mu.Unlock()
	for _, notify := range notices {
		notify()
	}
}

func (l *Lobby) signalChange() {
	select {
	case l.changed <- struct{}{}:
	default:
	}
}

// RemoveAccepted follows the close of a socket that was accepted.
func (l *Lobby) RemoveAccepted() {
	l.mu.Lock()
	defer l.unlock()
	l.accepted--
	l.signalChange()
}
