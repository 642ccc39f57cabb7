package unaccepted

import (
	"context"
	"time"
)

// In a storm of honest clients the pool is full, but moving, and newcomers had better wait in the listener's backlog.
// This file says when they wait, and when they have waited for so long that somebody has to make room.

const (
	// extraPlaces let newcomers be read and answered when the queue is full and stuck.
	// Each uses one descriptor, from those that the bounds leave over.
	extraPlaces = 4
	// leastTime is how long any socket is safe from newcomers.
	leastTime = 100 * time.Millisecond
	// patiencePerConnect is the least patience that a whole CONNECT gives back. A flood sends none, and is shed as fast as it comes.
	patiencePerConnect = 20 * time.Millisecond
	// A CONNECT that has yet to be read is expected to cost as much as those that wait, within these limits.
	leastExpected = 4 << 10
	mostExpected  = 12 << 10
	// recheckTime is how often a listener that waits for room looks again, if no socket leaves.
	recheckTime = 20 * time.Millisecond
)

// waits is how much of their patience newcomers have used up.
type waits struct {
	forIncomplete time.Duration // less what whole CONNECTs have given back
	forAcceptance time.Duration // since the broker last accepted anybody
	fullAt        time.Time     // when a newcomer last found the pool full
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
	if p.shortageForNewcomer(memory, p.leaving, false) == None {
		if time.Since(p.waits.fullAt) > bounds.Patience {
			p.waits = waits{}
		}
		return None
	}
	p.countWait(waited)

	stuck := p.waits.forAcceptance >= bounds.Patience
	if short := p.shortageForNewcomer(memory, 0, stuck); short != None {
		if victim := p.victimForNewcomer(short, stuck); victim != nil {
			p.shed(victim, short)
		}
	}
	return p.shortageForNewcomer(memory, p.leaving, stuck)
}

func (p *Pool) countWait(waited time.Duration) {
	w := &p.waits
	now := time.Now()
	waited = min(waited, now.Sub(w.fullAt)) // several listeners may have waited through the same time
	w.fullAt = now
	w.forAcceptance += waited
	if p.incomplete() > p.waiting.len() { // otherwise it is the broker that they wait for
		w.forIncomplete = min(w.forIncomplete+waited, p.bounds.Patience)
	}
}

// noteConnect gives patience back for an incomplete socket whose CONNECT has become whole. That includes the socket's
// part of the time that it took, so that honest clients give back all that they use up, however few places there are.
func (p *Pool) noteConnect(took time.Duration) {
	returned := patiencePerConnect + took/time.Duration(max(p.incomplete(), 1))
	p.waits.forIncomplete = max(p.waits.forIncomplete-returned, 0)
	p.signalChange()
}

// shortageForNewcomer counts some sockets that are leaving as still there.
//
// A newcomer is let in only if it, and every incomplete socket, could join the queue without pushing out a client
// that the broker is about to answer. If the queue is stuck, that is no longer a reason to keep it out.
func (p *Pool) shortageForNewcomer(memory, leaving int, stuck bool) Shortage {
	sockets := p.len() + leaving + 1
	queueMemory := (p.silent.len() + p.begun.len() + 1) * p.expectedMemory()
	if stuck {
		sockets -= extraPlaces
	} else {
		queueMemory += p.waiting.memory
	}
	if short := p.shortageOfPlaces(sockets); short != None || p.bounds.Memory == 0 {
		return short
	}
	// The queue may have three quarters, which leaves room for CONNECTs that are larger than expected.
	queueIsFull := queueMemory > p.bounds.Memory/2
	// The last eighth is kept back, so that the CONNECTs of those who are in can be read without shedding anybody.
	handshakesAreFull := memory > 0 && p.memory()+memory > p.bounds.Memory/8*7
	if queueIsFull || handshakesAreFull {
		return Memory
	}
	return None
}

func (p *Pool) expectedMemory() int {
	return min(max(p.waiting.meanMemory(), leastExpected), mostExpected)
}

// victimForNewcomer returns an incomplete socket that has had its time, or nil.
func (p *Pool) victimForNewcomer(short Shortage, stuck bool) *Socket {
	if s := p.lingering.firstIfOlder(leastTime); s != nil && short != Memory {
		return s
	}
	fullTime := max(p.bounds.Patience, leastTime)
	silentTime := fullTime
	flooded := p.waits.forIncomplete >= p.bounds.Patience
	if flooded {
		silentTime = leastTime
	}
	if s := p.silent.firstIfOlder(silentTime); s != nil {
		return s
	}
	if flooded || stuck {
		return p.begun.firstIfOlder(fullTime)
	}
	return nil
}
