package shield

import (
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// storm is clients that all connect at once, on the fake clock of a synctest bubble.
type storm struct {
	*rig
	mu       sync.Mutex
	awaiting int
	most     int // that awaited the broker at once, after the first 5 s
	refusals []Refusal
}

func newStorm(t *testing.T, wait time.Duration) *storm {
	u := defaultUpstream()
	u.MaxConnecting, u.ConnectWait = 256, wait
	return &storm{rig: newRig(t, u)}
}

// connect returns how long it took for all clients to get in or be refused. login is the broker's part, and subscribe, which may be nil, what follows.
func (s *storm) connect(clients int, login, subscribe func()) time.Duration {
	began := time.Now()
	var all sync.WaitGroup
	count := func(change int) {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.awaiting += change; time.Since(began) > 5*time.Second {
			s.most = max(s.most, s.awaiting)
		}
	}
	for range clients {
		all.Go(func() {
			seat, refusal := s.Admit(s.t.Context(), Applicant{Upstream: "u", Policy: &policy.Policy{}, Counters: &s.counters})
			if seat == nil {
				s.mu.Lock()
				defer s.mu.Unlock()
				s.refusals = append(s.refusals, refusal)
				return
			}
			defer seat.Close()
			count(1)
			login()
			if subscribe == nil {
				count(-1)
			}
			limiter, _ := seat.Accept("a", 1, 0, &s.counters, func() {})
			if subscribe != nil {
				time.Sleep(ms / 10)
				limiter.Settle(s.fleet.now(), limit.FlowState{AwaitsSuback: true})
				subscribe()
				count(-1)
				limiter.Settle(s.fleet.now(), limit.FlowState{})
			}
		})
	}
	all.Wait()
	return time.Since(began)
}

// oneAtATime is work that a broker does for one client after the other.
func oneAtATime(each time.Duration) func() {
	turn := make(chan struct{}, 1)
	return func() {
		turn <- struct{}{}
		time.Sleep(each)
		<-turn
	}
}

// inRounds is a broker that, like Mosquitto, does the work of all who wait and only then answers them.
func inRounds(each time.Duration) func() {
	var mu sync.Mutex
	var next chan struct{}
	var waiting time.Duration
	turn := make(chan struct{}, 1)
	return func() {
		mu.Lock()
		leads := next == nil
		if leads {
			next = make(chan struct{})
		}
		done := next
		waiting++
		mu.Unlock()
		if leads {
			turn <- struct{}{}
			time.Sleep(ms)
			mu.Lock()
			work := waiting * each
			next, waiting = nil, 0
			mu.Unlock()
			time.Sleep(work)
			close(done)
			<-turn
		}
		<-done
	}
}

func delay(d time.Duration) func() { return func() { time.Sleep(d) } }

func TestAStormQueuesInSluiceAndNotAtABusyBroker(t *testing.T) {
	for name, work := range map[string]func() (login, subscribe func()){
		"logins":                   func() (login, subscribe func()) { return oneAtATime(10 * ms), nil },
		"subscriptions":            func() (login, subscribe func()) { return delay(ms), oneAtATime(10 * ms) },
		"subscriptions, in rounds": func() (login, subscribe func()) { return delay(ms / 10), inRounds(10 * ms) },
	} {
		synctest.Test(t, func(t *testing.T) {
			s := newStorm(t, 20*time.Second)
			login, subscribe := work()
			if took := s.connect(1000, login, subscribe); took > 11*time.Second || s.most > 16 || len(s.refusals) > 0 {
				t.Errorf("slow %s: 10 s of work took %v, with up to %d at the broker and %d refused", name, took, s.most, len(s.refusals))
			}
		})
	}
}

func TestASlowLoginServiceIsNotStarved(t *testing.T) {
	for login, within := range map[time.Duration]time.Duration{200 * ms: 2500 * ms, time.Second: 11 * time.Second, 3 * time.Second: 24 * time.Second} {
		synctest.Test(t, func(t *testing.T) {
			s := newStorm(t, 20*time.Second)
			clients := 1500
			if login > weighTime {
				clients = 1000
			}
			if took := s.connect(clients, delay(login), nil); took > within || len(s.refusals) > 0 || s.most > 256 {
				t.Errorf("with logins of %v it took %v, with up to %d at the broker and %d refused", login, took, s.most, len(s.refusals))
			}
		})
	}
}

func TestASlowLoginIsNotStarvedForTheSubscriptionsThatFollowIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newStorm(t, time.Minute)
		spread := rand.New(rand.NewPCG(1, 0))
		login := func() {
			s.mu.Lock()
			d := 500*ms + time.Duration(spread.Int64N(int64(time.Second)))
			s.mu.Unlock()
			time.Sleep(d)
		}
		// At the ceiling, 6,000 logins of a second take 23.4 s.
		if took := s.connect(6000, login, delay(100*ms)); took > 36*time.Second {
			t.Errorf("it took %v", took)
		}
	})
}

func TestAFewSubscribersDoNotSlowAFleetThatOnlyPublishes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newStorm(t, time.Minute)
		s.connect(5, delay(ms), delay(ms))
		if took := s.connect(5000, delay(ms), nil); took > 2*time.Second {
			t.Errorf("it took %v", took)
		}
	})
}

func TestAtConnectWaitOnlyTheCeilingRefuses(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newStorm(t, time.Second)
		s.connect(300, func() {
			time.Sleep(500 * ms)
			if now := s.status("max_connecting"); s.fleet.now() < 2*time.Second && (now.InUse != 32 || now.Waiting != 268) {
				t.Errorf("at the start: %+v", now)
			}
			time.Sleep(5 * time.Second)
		}, nil)
		if len(s.refusals) != 300-256 || s.refusals[0].Reason != reason.ConnectRate || !strings.Contains(s.refusals[0].Detail, "max_connecting") {
			t.Errorf("%d were refused: %v", len(s.refusals), s.refusals)
		}
		if left := s.status("max_connecting"); left.InUse != 0 || left.Waiting != 0 {
			t.Errorf("left behind: %+v", left)
		}
	})
}
