package unaccepted

import (
	"context"
	"time"
)

// In a storm of honest clients the lobby is full, but moving, and newcomers had better wait in the listener's backlog.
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
	fullAt        time.Time     // when a newcomer last found the lobby full
}

// AwaitRoom waits until a socket that costs some memory can be added, or until ctx ends.
// It sheds incomplete sockets if it must, and calls waiting each time that it has to wait.
func (l *Lobby) AwaitRoom(ctx context.Context, memory int, waiting func(Shortage)) {
	var waited time.Duration
	for ctx.Err() == nil {
		short := l.makeRoom(memory, waited)
		if short == None {
			return
		}
		waiting(short)
		began := time.Now()
		select {
		case <-l.changed:
		case <-time.After(recheckTime):
		case <-ctx.Done():
		}
		waited = time.Since(began)
	}
}

// makeRoom returns what keeps a newcomer out, after it has waited for some more time.
func (l *Lobby) makeRoom(memory int, waited time.Duration) Shortage {
	bounds := l.currentBounds()
	l.mu.Lock()
	defer l.unlock()
	l.bounds = bounds
	if l.shortageForNewcomer(memory, l.leaving, false) == None {
		if time.Since(l.waits.fullAt) > bounds.Patience {
			l.waits = waits{}
		}
		return None
	}
	l.countWait(waited)

	stuck := l.waits.forAcceptance >= bounds.Patience
	if short := l.shortageForNewcomer(memory, 0, stuck); short != None {
		if victim := l.victimForNewcomer(short, stuck); victim != nil {
			l.shed(victim, short)
		}
	}
	return l.shortageForNewcomer(memory, l.leaving, stuck)
}

func (l *Lobby) countWait(waited time.Duration) {
	w := &l.waits
	now := time.Now()
	waited = min(waited, now.Sub(w.fullAt)) // several listeners may have waited through the same time
	w.fullAt = now
	w.forAcceptance += waited
	if l.incomplete() > l.waiting.len() { // otherwise it is the broker that they wait for
		w.forIncomplete = min(w.forIncomplete+waited, l.bounds.Patience)
	}
}

// noteConnect gives patience back for an incomplete socket whose CONNECT has become whole. That includes the socket's
// part of the time that it took, so that honest clients give back all that they use up, however few places there are.
func (l *Lobby) noteConnect(took time.Duration) {
	returned := patiencePerConnect + took/time.Duration(max(l.incomplete(), 1))
	l.waits.forIncomplete = max(l.waits.forIncomplete-returned, 0)
	l.signalChange()
}

// shortageForNewcomer counts some sockets that are leaving as still there.
//
// A newcomer is let in only if it, and every incomplete socket, could join the queue without pushing out a client
// that the broker is about to answer. If the queue is stuck, that is no longer a reason to keep it out.
func (l *Lobby) shortageForNewcomer(memory, leaving int, stuck bool) Shortage {
	sockets := l.len() + leaving + 1
	queueMemory := (l.silent.len() + l.begun.len() + 1) * l.expectedMemory()
	if stuck {
		sockets -= extraPlaces
	} else {
		queueMemory += l.waiting.memory
	}
	if short := l.shortageOfPlaces(sockets); short != None || l.bounds.Memory == 0 {
		return short
	}
	// The queue may have three quarters, which leaves room for CONNECTs that are larger than expected.
	queueIsFull := queueMemory > l.bounds.Memory/2
	// The last eighth is kept back, so that the CONNECTs of those who are in can be read without shedding anybody.
	handshakesAreFull := memory > 0 && l.memory()+memory > l.bounds.Memory/8*7
	if queueIsFull || handshakesAreFull {
		return Memory
	}
	return None
}

func (l *Lobby) expectedMemory() int {
	return min(max(l.waiting.meanMemory(), leastExpected), mostExpected)
}

// victimForNewcomer returns an incomplete socket that has had its time, or nil.
func (l *Lobby) victimForNewcomer(short Shortage, stuck bool) *Socket {
	if s := l.lingering.firstIfOlder(leastTime); s != nil && short != Memory {
		return s
	}
	fullTime := max(l.bounds.Patience, leastTime)
	silentTime := fullTime
	flooded := l.waits.forIncomplete >= l.bounds.Patience
	if flooded {
		silentTime = leastTime
	}
	if s := l.silent.firstIfOlder(silentTime); s != nil {
		return s
	}
	if flooded || stuck {
		return l.begun.firstIfOlder(fullTime)
	}
	return nil
}
