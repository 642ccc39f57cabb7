package unaccepted

import (
	"container/list"
	"time"
)

// group is the sockets at one stage.
type group struct {
	sockets list.List // of *Socket, oldest first
	memory  int
}

func (g *group) len() int { return g.sockets.Len() }

func (g *group) meanMemory() int { return g.memory / max(g.len(), 1) }

// victim returns the socket to shed, or nil. For memory it is the oldest that holds at least the mean,
// so that a few large CONNECTs do not cost many small ones their places.
func (g *group) victim(short Shortage) *Socket {
	for e := g.sockets.Front(); e != nil; e = e.Next() {
		s := e.Value.(*Socket)
		holdsTheMean := s.memory > 0 && s.memory >= g.meanMemory()
		if short != Memory || holdsTheMean {
			return s
		}
	}
	return nil
}

// firstIfOlder returns the first socket if it has been at this stage for some time, and otherwise nil.
func (g *group) firstIfOlder(age time.Duration) *Socket {
	if g.len() == 0 {
		return nil
	}
	first := g.sockets.Front().Value.(*Socket)
	if time.Since(first.joined) < age {
		return nil
	}
	return first
}

// hasYoungPredecessor reports whether the group has a socket from s's peer that came just before s.
func (g *group) hasYoungPredecessor(s *Socket) bool {
	for e := g.sockets.Back(); e != nil; e = e.Prev() {
		other := e.Value.(*Socket)
		if time.Since(other.joined) >= leastTime {
			break
		}
		isPredecessor := other.number < s.number && other.peer == s.peer
		if isPredecessor && time.Since(other.arrived) < leastTime {
			return true
		}
	}
	return false
}
