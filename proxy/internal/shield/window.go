package shield

import (
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/quota"
)

// maxLoan is the most credit that a connection borrows for one event, so as to take the lock once for a batch.
const maxLoan = 32

// window is the credit that all connections to one broker address share.
type window struct {
	fleet  *fleet
	target atomic.Int64 // a time.Duration; zero unless adaptive

	mu       sync.Mutex
	portion  portion
	fair     quota.Fair
	observed int // in flight from connections in observe mode, which take no credit
	peak     int // since the last round of leases
	waited   bool

	adaptive *quota.Adaptive
	least    int
	debts    map[*windowShare]debt // where adaptive
	watching bool                  // a look at the debts is due
}

// debt is the messages of one connection that the broker has not answered.
type debt struct {
	count          int32
	oldest, newest time.Duration
}

// windowShare is one connection's part in a window. Only that connection's events touch it, but for member.
type windowShare struct {
	window *window
	member quota.Member
	newest time.Duration

	inFlight      int32
	observed      int32 // the part of inFlight without credit
	spare         int32 // borrowed, and not used yet
	returned      int32 // answered, and not given back yet
	unobserved    int32 // the same for observed
	samples, slow int32
	inLine        bool
	inDebt        bool
}

func newWindow(f *fleet, owner string) *window {
	return &window{fleet: f, portion: portion{owner: owner, setting: "max_inflight"}, debts: map[*windowShare]debt{}}
}

func (w *window) configure(limit int, a *config.Adaptive) {
	w.mu.Lock()
	defer w.mu.Unlock()
	isNew := w.portion.configure(w.fleet, float64(limit), true)
	if isNew {
		w.fleet.requestLease(w)
	}
	if a == nil {
		w.adaptive = nil
		w.target.Store(0)
	} else {
		w.least = a.MinInflight
		if w.adaptive == nil {
			w.adaptive = new(quota.Adaptive)
		}
		w.target.Store(int64(a.TargetLatency))
	}
	w.resize()
}

func (w *window) resize() {
	size := int(w.portion.share)
	if w.adaptive != nil {
		w.adaptive.SetRange(w.least, size)
		size = w.adaptive.Size()
	}
	w.fair.Resize(size)
}

// take reports whether there is credit for a message. In observe mode the message goes either way.
func (s *windowShare) take(now time.Duration, observe bool) (free bool) {
	free = s.spare > 0
	if observe || !free {
		free = s.window.borrow(s, observe)
	}
	switch {
	case observe:
		s.observed++
	case free:
		s.spare--
	default:
		return false
	}
	s.inFlight++
	s.newest = now
	return free
}

func (w *window) borrow(s *windowShare, observe bool) (free bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.collect(s)
	room := w.fair.Size() - w.fair.Used()
	if observe {
		w.observed++
		free = w.observed <= room
	} else {
		s.spare = int32(w.fair.Take(&s.member, min(max(room/8, 1), maxLoan)))
		free = s.spare > 0
		s.inLine = s.member.Waiting()
	}
	if !free {
		w.noteFull()
	}
	return free
}

func (w *window) noteFull() {
	if w.adaptive != nil {
		w.adaptive.Full()
	}
	if !w.waited && w.fair.Size() == 0 {
		w.fleet.requestLease(w)
	}
	w.waited = true
}

// collect takes back the credit that the broker's answers have freed.
func (w *window) collect(s *windowShare) {
	w.observed -= int(s.unobserved)
	w.fair.Return(int(s.returned))
	s.returned = 0
	s.unobserved = 0
}

func (s *windowShare) answered(ackTime time.Duration, sample bool) {
	s.inFlight--
	if s.observed > 0 {
		s.observed--
		s.unobserved++
	} else {
		s.returned++
	}
	if target := time.Duration(s.window.target.Load()); sample && target > 0 {
		s.samples++
		if ackTime > target {
			s.slow++
		}
	}
}

// settle ends an event: what was borrowed or freed goes back. oldest is zero if no answer is being timed.
func (s *windowShare) settle(now time.Duration, waiting bool, oldest time.Duration) {
	w := s.window
	owing := s.inFlight > 0 && oldest != 0 && w.target.Load() != 0
	nothingToReturn := s.spare+s.returned+s.unobserved+s.samples == 0
	leavesLine := s.inLine && !waiting
	debtMatters := owing || s.inDebt
	if nothingToReturn && !leavesLine && !debtMatters {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if !waiting {
		w.fair.Leave(&s.member)
		s.inLine = false
	}
	w.peak = max(w.peak, w.fair.Used()-int(s.spare))
	w.adapt(now, int(s.samples), int(s.slow))
	s.returned += s.spare
	s.spare = 0
	s.samples = 0
	s.slow = 0
	w.collect(s)
	if owing {
		w.debts[s] = debt{s.inFlight, oldest, s.newest}
		w.watch()
	} else if s.inDebt {
		delete(w.debts, s)
	}
	s.inDebt = owing
}

// close gives back everything.
func (s *windowShare) close(now time.Duration) {
	s.returned += s.inFlight - s.observed
	s.unobserved += s.observed
	s.inFlight = 0
	s.observed = 0
	s.settle(now, false, 0)
}

func (s *windowShare) setWeight(weight int) {
	s.window.mu.Lock()
	defer s.window.mu.Unlock()
	s.member.Weight = int32(weight)
}

func (w *window) adapt(now time.Duration, samples, slow int) {
	if w.adaptive != nil && samples > 0 {
		if w.fair.Waiting() > 0 {
			w.adaptive.Full()
		}
		w.adaptive.Add(now, samples, slow)
		w.resize()
	}
}

func (w *window) watch() {
	if !w.watching && len(w.debts) > 0 && w.adaptive != nil {
		w.watching = true
		time.AfterFunc(quota.AdaptivePeriod, w.countOverdue)
	}
}

// countOverdue makes slow samples of answers that have not come, as a stalled broker yields no others.
func (w *window) countOverdue() {
	w.mu.Lock()
	defer w.mu.Unlock()
	now := w.fleet.now()
	overdue := 0
	late := now - time.Duration(w.target.Load())
	for _, d := range w.debts {
		if d.oldest < late && d.newest < late {
			overdue += int(d.count)
		} else if d.oldest < late {
			overdue++
		}
	}
	w.adapt(now, overdue, overdue)
	w.watching = false
	w.watch()
}

func (w *window) claims(urgent bool) []Claim {
	w.mu.Lock()
	defer w.mu.Unlock()
	demand := math.Ceil(float64(max(w.peak, w.fair.Used())) * headroom)
	if w.waited && float64(w.fair.Size()) >= w.portion.share { // else it is the adaptive limit that binds
		demand = w.portion.limit
	}
	c := w.portion.claim(w.fleet, w, &w.mu, demand, func(bool) { w.resize() })
	c.Whole = true
	c.Standby = true
	c.InUse = float64(w.fair.Used())
	if !urgent {
		w.peak = 0
		w.waited = w.fair.Waiting() > 0
	}
	return []Claim{c}
}

func (w *window) idle() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.peak+w.fair.Used()+w.fair.Waiting() == 0
}

func (w *window) status() stats.SharedLimit {
	w.mu.Lock()
	defer w.mu.Unlock()
	row := w.portion.status(float64(w.fair.Used()+w.observed), w.fair.Waiting())
	row.Current = float64(w.fair.Size())
	return row
}
