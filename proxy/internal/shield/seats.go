package shield

import (
	"context"
	"sync"

	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

// seats is a cap on connections.
type seats struct {
	fleet *fleet

	mu       sync.Mutex
	portion  portion
	taken    int
	expected int  // clients on their way to a seat
	promised bool // more seats are due to this replica, once others have given them up
}

func newSeats(f *fleet, owner string) *seats {
	return &seats{fleet: f, portion: portion{owner: owner, setting: "max_connections"}}
}

func (s *seats) configure(limit int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.portion.configure(s.fleet, float64(limit), true) && s.fleet.leasing.Load() {
		s.portion.share = 0 // a connection stays for long, so none gets in on a starter share if a lease can be had
	}
}

// expect announces a client, and gives a fleet the chance to lease this replica a seat for it.
func (s *seats) expect(ctx context.Context) {
	s.mu.Lock()
	s.expected++
	short := s.short()
	s.mu.Unlock()
	if short {
		s.fleet.await(ctx, s, func() bool {
			s.mu.Lock()
			defer s.mu.Unlock()
			return s.short() && s.promised
		})
	}
}

func (s *seats) short() bool {
	return s.portion.limit > 0 && float64(s.taken+s.expected) > s.portion.share
}

func (s *seats) forget() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.expected--
}

// take reports whether a seat was free. With anyway, one is taken even if not.
func (s *seats) take(anyway bool) (free bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if free = s.portion.limit == 0 || float64(s.taken) < s.portion.share; free || anyway {
		s.taken++
	}
	return free
}

func (s *seats) leave() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.taken--
}

func (s *seats) claims(bool) []Claim {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.portion.limit == 0 {
		return nil
	}
	c := s.portion.claim(s.fleet, s, &s.mu, float64(s.taken+s.expected), func(again bool) { s.promised = again })
	c.Whole, c.InUse = true, float64(s.taken)
	return []Claim{c}
}

func (s *seats) status() stats.SharedLimit {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.portion.status(float64(s.taken), 0)
}

// join adds a client that a reload has moved here, seated or still expected.
func (s *seats) join(seated bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if seated {
		s.taken++
	} else {
		s.expected++
	}
}
