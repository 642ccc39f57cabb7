package admin

import (
	"slices"
	"sync"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

const (
	// A listing of fewer than reuseFrom connections is cheap enough to take for each request.
	reuseFrom = 2000
	// A larger one is reused for reusePerConnection times its length, which is 10 s for 50,000.
	reusePerConnection = 200 * time.Microsecond
)

// snapshot is a listing of the connections that all readers of the page share. Taking one is an event for every
// connection, so the time between two grows with their number, and the cost for each second stays the same.
type snapshot struct {
	take func() []stats.Connection

	mu   sync.Mutex
	kept []stats.Connection
}

// get returns a listing, which must not be changed.
func (s *snapshot) get() []stats.Connection {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.kept != nil {
		return s.kept
	}
	all := s.take()
	if len(all) >= reuseFrom {
		s.kept = all
		time.AfterFunc(time.Duration(len(all))*reusePerConnection, s.forget)
	}
	return all
}

func (s *snapshot) forget() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.kept = nil
}

// leaders keeps the first few of the rows that it is offered, without sorting them all.
type leaders[Row any] struct {
	size    int
	compare func(a, b *Row) int
	first   []*Row
	offered int
}

func (l *leaders[Row]) offer(row *Row) {
	l.offered++
	isFull := len(l.first) == l.size
	if isFull && (l.size == 0 || l.compare(row, l.first[l.size-1]) >= 0) {
		return
	}
	place, _ := slices.BinarySearchFunc(l.first, row, l.compare)
	l.first = slices.Insert(l.first, place, row)
	l.first = l.first[:min(len(l.first), l.size)]
}
