// Package unaccepted bounds the sockets that the broker has not accepted: their number, their memory and
// their share of the descriptors. When one of those runs short it sheds the oldest. It does no I/O, and knows nothing of packets.
//
// A socket is incomplete until it has sent a whole CONNECT, and then waits for the broker. Waiting sockets
// may fill most of the pool but never all of it. So a newcomer always has room to send its CONNECT, and
// no number of incomplete sockets can push a waiting one out.
package unaccepted

import (
	"container/list"
	"context"
	"sync"
	"time"
)

const (
	// extraPlaces are for incomplete sockets alone. Each uses one descriptor, from those that the bounds leave over.
	extraPlaces = 4
	// leastTime is how long a socket is safe from newcomers.
	leastTime = 100 * time.Millisecond

	// In a storm of honest clients the pool is full, but moving, and newcomers had better wait in the listener's backlog.
	// So they push nobody out until they have waited for patiencePerSocket times the number of incomplete sockets.
	// Each whole CONNECT takes patiencePerConnect off that wait. A flood sends none, and is shed as fast as it comes.
	patiencePerSocket  = time.Millisecond
	patiencePerConnect = 20 * time.Millisecond
	mostPatience       = 3 * time.Second

	// recheckTime is how often a listener that waits for room looks again, if no socket leaves.
	recheckTime = 20 * time.Millisecond
	// trimTime is how soon bounds that have been lowered take effect.
	trimTime = time.Second
)

// Bounds are the size of a pool.
type Bounds struct {
	// Connections is how many sockets there are descriptors for, accepted ones included.
	Connections int
	// Places and Memory bound the number of unaccepted sockets, and their bytes.
	Places, Memory int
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

	mu                  sync.Mutex
	bounds              Bounds
	incomplete, waiting group
	added               uint64
	leaving             int           // shed, and not closed yet
	accepted            int           // no longer in the pool, but they use descriptors
	waited              time.Duration // by newcomers, less what CONNECTs have taken off
	notices             []func()      // for the sockets that were shed under the lock
}

// group is the sockets at one stage.
type group struct {
	sockets list.List // of *Socket, oldest first
	memory  int
}

func (g *group) len() int { return g.sockets.Len() }

// victim returns the socket to shed, or nil. For memory it is the oldest that holds at least the mean,
// so that a few large CONNECTs do not cost many small ones their places.
func (g *group) victim(short Shortage) *Socket {
	for e := g.sockets.Front(); e != nil; e = e.Next() {
		s := e.Value.(*Socket)
		holdsTheMean := s.memory > 0 && s.memory >= g.memory/g.len()
		if short != Memory || holdsTheMean {
			return s
		}
	}
	return nil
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

// AwaitRoom waits until a socket that costs some memory can be added, or until ctx ends.
// It sheds incomplete sockets if it must, and calls waiting each time that it has to wait.
func (p *Pool) AwaitRoom(ctx context.Context, memory int, waiting func(Shortage)) {
	var waited time.Duration
	for ctx.Err() == nil {
		short := p.makeRoom(memory, waited)
		if short == None {
			return
		}
		waiting(short)
		began := time.Now()
		select {
		case <-p.changed:
		case <-time.After(recheckTime):
		case <-ctx.Done():
		}
		waited = time.Since(began)
	}
}

// makeRoom returns what keeps a newcomer out, after it has waited for some more time.
func (p *Pool) makeRoom(memory int, waited time.Duration) Shortage {
	bounds := p.currentBounds()
	p.mu.Lock()
	defer p.unlock()
	p.bounds = bounds
	p.waited = min(p.waited+waited, mostPatience)
	patience := min(time.Duration(p.incomplete.len())*patiencePerSocket, mostPatience)

	short := p.shortageForNewcomer(memory, 0)
	if short != None && p.waited >= patience {
		victim := p.incomplete.victim(short)
		if victim != nil && time.Since(victim.arrived) >= leastTime {
			p.shed(victim, short)
		}
	}
	return p.shortageForNewcomer(memory, p.leaving)
}

// shortageForNewcomer counts some sockets that are leaving as still there. It keeps the last eighth
// of the memory back, so that the CONNECTs of those who are in can be read without shedding anybody.
func (p *Pool) shortageForNewcomer(memory, leaving int) Shortage {
	short := p.shortageOfPlaces(p.incomplete.len() + p.waiting.len() + leaving + 1 - extraPlaces)
	if short == None && memory > 0 && p.memory()+memory > p.bounds.Memory/8*7 {
		return Memory
	}
	return short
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
	return p.incomplete.len() + p.waiting.len()
}

func (p *Pool) memory() int { return p.incomplete.memory + p.waiting.memory }

// trim sheds sockets until the pool is inside its bounds.
func (p *Pool) trim() {
	p.trimGroup(&p.waiting, func() Shortage {
		if p.waiting.memory > p.bounds.Memory/4*3 {
			return Memory
		}
		return p.shortageOfPlaces(p.waiting.len())
	})
	p.trimGroup(&p.incomplete, func() Shortage {
		if p.memory() > p.bounds.Memory {
			return Memory
		}
		return p.shortageOfPlaces(p.incomplete.len() + p.waiting.len() - extraPlaces)
	})
}

func (p *Pool) trimGroup(g *group, shortage func() Shortage) {
	for short := shortage(); short != None && g.len() > 0; short = shortage() {
		p.shed(g.victim(short), short)
	}
}

// ShedOldest sheds one socket, if there is one that has had its time, and reports whether it did.
// It is for a process that has run out of descriptors although the pool is inside its bounds.
func (p *Pool) ShedOldest() bool {
	p.mu.Lock()
	defer p.unlock()
	victim := p.incomplete.victim(Descriptors)
	if victim == nil || time.Since(victim.arrived) < leastTime {
		return false
	}
	p.shed(victim, Descriptors)
	return true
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
