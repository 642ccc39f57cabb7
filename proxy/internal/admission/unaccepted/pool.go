// Package unaccepted bounds the sockets that the broker has not accepted: their number, their memory and
// their share of the descriptors. When one of those runs short it sheds the oldest. It does no I/O, and knows nothing of packets.
//
// A socket is incomplete until it has sent a whole CONNECT, and then waits for the broker. When the pool is full, newcomers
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

// Bounds are the size of a pool.
type Bounds struct {
	// Connections is how many sockets there are descriptors for, accepted ones included.
	Connections int
	// Places and Memory bound the number of unaccepted sockets, and their bytes. Memory is zero if the sockets cost none.
	Places, Memory int
	// Patience is how long newcomers wait for a full pool that does not move. It is also how long a socket
	// that has begun to send is safe from them.
	Patience time.Duration
}

// Shortage is the bound that a pool has met.
type Shortage uint8

// The shortages.
const (
	None Shortage = iota
	Descriptors
	Places
	Memory
)

// Pool is the unaccepted sockets of one server. Any goroutine may use it.
type Pool struct {
	currentBounds func() Bounds
	changed       chan struct{} // has a value when there may be room again

	mu     sync.Mutex
	bounds Bounds
	// Incomplete sockets are silent, have begun to send, or have had their answer and linger.
	silent, begun, lingering group
	waiting                  group
	added                    uint64
	leaving                  int // shed, and not closed yet
	accepted                 int // no longer in the pool, but they use descriptors
	waits                    waits
	notices                  []func() // for the sockets that were shed under the lock
}

// NewPool returns an empty pool, which asks for its bounds again and again, as they may change.
func NewPool(bounds func() Bounds) *Pool {
	return &Pool{currentBounds: bounds, bounds: bounds(), changed: make(chan struct{}, 1)}
}

// Run keeps the pool inside bounds that shrink, until ctx ends.
func (p *Pool) Run(ctx context.Context) {
	ticker := time.NewTicker(trimTime)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		bounds := p.currentBounds()
		p.mu.Lock()
		p.bounds = bounds
		p.trim()
		p.unlock()
	}
}

func (p *Pool) shortageOfPlaces(sockets int) Shortage {
	switch {
	case sockets+p.accepted > p.bounds.Connections:
		return Descriptors
	case sockets > p.bounds.Places:
		return Places
	}
	return None
}

// Len is the number of sockets in the pool.
func (p *Pool) Len() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.len()
}

func (p *Pool) len() int { return p.incomplete() + p.waiting.len() }

func (p *Pool) incomplete() int { return p.silent.len() + p.begun.len() + p.lingering.len() }

func (p *Pool) memory() int { return p.silent.memory + p.begun.memory + p.waiting.memory }

// trim sheds sockets until the pool is inside its bounds.
func (p *Pool) trim() {
	p.shedWhile(p.shortageOfWaiting, p.waiting.victim)
	p.shedWhile(p.shortageOfAll, p.incompleteVictim)
}

func (p *Pool) shortageOfWaiting() Shortage {
	if p.waiting.memory > p.bounds.Memory/4*3 {
		return Memory
	}
	return p.shortageOfPlaces(p.waiting.len())
}

func (p *Pool) shortageOfAll() Shortage {
	if p.memory() > p.bounds.Memory {
		return Memory
	}
	return p.shortageOfPlaces(p.len() - extraPlaces)
}

// incompleteVictim returns the incomplete socket to shed however young it is, or nil.
func (p *Pool) incompleteVictim(short Shortage) *Socket {
	if short == Memory && p.begun.meanMemory() > p.silent.meanMemory() {
		return p.begun.victim(short)
	}
	for _, g := range p.incompleteGroups() {
		if s := g.victim(short); s != nil {
			return s
		}
	}
	return nil
}

// incompleteGroups are in the order in which they are shed.
func (p *Pool) incompleteGroups() [3]*group { return [3]*group{&p.lingering, &p.silent, &p.begun} }

func (p *Pool) shedWhile(shortage func() Shortage, victim func(Shortage) *Socket) {
	for short := shortage(); short != None; short = shortage() {
		s := victim(short)
		if s == nil {
			return
		}
		p.shed(s, short)
	}
}

// ShedOldest sheds one socket, if there is one that has had its time, and reports whether it did.
// It is for a process that has run out of descriptors although the pool is inside its bounds.
func (p *Pool) ShedOldest() bool {
	p.mu.Lock()
	defer p.unlock()
	for _, g := range p.incompleteGroups() {
		if victim := g.firstIfOlder(leastTime); victim != nil {
			p.shed(victim, Descriptors)
			return true
		}
	}
	return false
}

func (p *Pool) shed(s *Socket, short Shortage) {
	s.leaveGroup()
	s.shedFor = short
	p.leaving++
	if notify := s.onShed; notify != nil {
		p.notices = append(p.notices, func() { notify(short) })
	}
}

// unlock releases the lock and then tells the sockets that were shed, whose owners may call the pool.
func (p *Pool) unlock() {
	notices := p.notices
	p.notices = nil
	p.mu.Unlock()
	for _, notify := range notices {
		notify()
	}
}

func (p *Pool) signalChange() {
	select {
	case p.changed <- struct{}{}:
	default:
	}
}

// RemoveAccepted follows the close of a socket that was accepted.
func (p *Pool) RemoveAccepted() {
	p.mu.Lock()
	defer p.unlock()
	p.accepted--
	p.signalChange()
}
