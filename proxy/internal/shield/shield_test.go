package shield

import (
	"context"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/limit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

// rig is a shield on the fake clock of a synctest bubble.
type rig struct {
	*Shield
	t        *testing.T
	counters stats.Counters
}

func newRig(t *testing.T, u config.Upstream, quotas ...config.Quota) *rig {
	u.Name, u.Addresses, u.MaxInflight = "u", []string{"a"}, max(u.MaxInflight, 1)
	r := &rig{Shield: New(time.Now().Add(-time.Second)), t: t}
	r.Configure(&config.Config{Upstreams: []config.Upstream{u}, Quotas: quotas})
	return r
}

func (r *rig) admit(user string, p policy.Policy) *Admission {
	admission, why := r.Admit(r.t.Context(), Applicant{Upstream: "u", Client: policy.Client{Username: user}, Policy: &p, Counters: &r.counters})
	if admission == nil {
		r.t.Fatalf("refused: %v", why)
	}
	return admission
}

func (r *rig) join(user string, p policy.Policy, wake func()) *Admission {
	admission := r.admit(user, p)
	if !admission.Accept("a", 1, &r.counters, wake) {
		r.t.Fatal("over its quota")
	}
	return admission
}

func (r *rig) status(setting string) stats.SharedLimit {
	all := r.Status()
	return all[slices.IndexFunc(all, func(l stats.SharedLimit) bool { return l.Setting == setting })]
}

func TestTheAdaptiveWindowFollowsABrokerWhoseCapacityFallsToATenthAndComesBack(t *testing.T) {
	const target, travel = 50 * time.Millisecond, 5 * time.Millisecond
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, config.Upstream{MaxInflight: 1024, Adaptive: &config.Adaptive{TargetLatency: target, MinInflight: 4}})
		admission := r.join("", policy.Policy{}, func() {})
		defer admission.Close()
		var sent []time.Duration
		for _, capacity := range []float64{5000, 500, 5000} {
			var ackTimes []time.Duration
			for ms, work := 0, 0.0; ms < 15_000; ms++ {
				time.Sleep(time.Millisecond)
				synctest.Wait()
				now := r.fleet.now()
				for work = min(work, 1) + capacity/1000; work >= 1 && len(sent) > 0 && now-sent[0] >= travel; work-- {
					if admission.Answered(now-sent[0], true); ms >= 5000 {
						ackTimes = append(ackTimes, now-sent[0])
					}
					sent = sent[1:]
				}
				for admission.Take(now, true, 1) == limit.None {
					sent = append(sent, now)
				}
				admission.Settle(now, limit.SharedWindow, sent[0])
				if ideal, size := capacity*target.Seconds(), r.status("max_inflight").Current; ms >= 5000 && (size < ideal*0.7 || size > ideal*1.3) {
					t.Fatalf("%d ms after the change to %v a second the window is %v, and %v would be ideal", ms, capacity, size, ideal)
				}
			}
			slices.Sort(ackTimes)
			p90, used := ackTimes[len(ackTimes)*9/10], float64(len(ackTimes))/10/capacity
			if t.Logf("at %v a second: %.0f%% used, and nine acks in ten within %v", capacity, used*100, p90); used < 0.9 || p90 > target*5/4 {
				t.Error("that is too little, or too slow")
			}
		}
	})
}

func TestOverdueAcksShrinkTheAdaptiveWindowUnlessTheBrokerIsNotRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, config.Upstream{MaxInflight: 100, Adaptive: &config.Adaptive{TargetLatency: time.Millisecond, MinInflight: 100}})
		r.cfg.Upstreams[0].Adaptive.MinInflight = 4
		r.Configure(r.cfg)
		admission, now := r.join("", policy.Policy{}, func() {}), r.fleet.now()
		defer admission.Close()
		for range 20 {
			admission.Take(now, true, 1)
		}
		for _, step := range []struct {
			oldest time.Duration
			want   float64
		}{{0, 100}, {now, 4}} {
			admission.Settle(now, limit.None, step.oldest)
			time.Sleep(4 * time.Second)
			if size := r.status("max_inflight").Current; size != step.want {
				t.Errorf("the window is %v, want %v", size, step.want)
			}
		}
	})
}

func TestASharedRateServesConnectionsInTurnWithoutPolling(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, config.Upstream{Rates: policy.Rates{MessagesPerSecond: 10, Burst: 1}})
		woken, admissions, began := make(chan string, 10), map[string]*Admission{}, time.Now()
		var order []string
		send := func(name string) {
			for admissions[name].Take(r.fleet.now(), false, 1) == limit.None {
				order = append(order, name)
			}
		}
		for _, name := range []string{"a", "b", "c"} {
			admissions[name] = r.join("", policy.Policy{}, func() { woken <- name })
			defer admissions[name].Close()
			send(name)
		}
		for n := range 8 {
			if send(<-woken); n == 2 {
				admissions["b"].Close()
			}
		}
		if got := strings.Join(order, ""); got != "aabcacaca" || time.Since(began).Round(time.Millisecond) != 800*time.Millisecond {
			t.Errorf("turns went %s in %v", got, time.Since(began))
		}
	})
}

func TestAQuotaIsChargedOnlyOnAcceptanceAndItsKeyIsKeptOnlyWhileInDebt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, config.Upstream{}, config.Quota{Name: "q", Key: config.KeyUsername, MaxConnections: 1, Rates: policy.Rates{BytesPerSecond: 10}})
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		go r.Run(ctx)
		p := policy.Policy{Quota: "q"}
		forged := r.admit("tenant", p)
		r.Lease(false, func(claims []Claim) bool {
			if slices.ContainsFunc(claims, func(c Claim) bool { return strings.HasSuffix(c.Key, "bytes_per_second") }) {
				t.Error("a name that is not accepted yet claims a share of its rate")
			}
			return false
		})
		genuine := r.join("tenant", p, func() {})
		if forged.Accept("a", 1, &r.counters, nil) {
			t.Error("a second connection got a place")
		}
		genuine.Take(r.fleet.now(), false, 600)
		forged.Close()
		genuine.Close()
		for _, want := range []int{1, 0} {
			time.Sleep(45 * time.Second)
			r.mu.Lock()
			if keys := len(r.quotas["q"].accounts); keys != want {
				t.Errorf("%d keys, want %d", keys, want)
			}
			r.mu.Unlock()
		}
	})
}

func TestObserveModeCountsEveryLimitAndTakesNoCreditFromOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, config.Upstream{MaxConnections: 2, ConnectsPerSecond: 2})
		enforced := r.join("", policy.Policy{}, func() {})
		var observed *Admission
		for range 2 {
			observed = r.join("", policy.Policy{Mode: policy.Observe}, func() {})
		}
		got := []limit.Limit{observed.Take(1, true, 1), observed.Take(1, true, 1), enforced.Take(1, true, 1)}
		if !slices.Equal(got, []limit.Limit{limit.None, limit.SharedWindow, limit.None}) ||
			r.counters.Observed[limit.MaxConnections].Load() != 1 || r.counters.Observed[limit.ConnectRate].Load() != 1 {
			t.Errorf("limits met: %v", got)
		}
		observed.Close()
		if enforced.Close(); r.status("max_inflight").InUse != 0 {
			t.Error("credit is left in use")
		}
	})
}
