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
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/backpressure"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

// small is a backlog's QoS 1 message.
var small = credit.Request{Size: 100, Ready: 1, Acked: true}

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

func (r *rig) admit(user string, p policy.Policy) *Seat {
	seat, why := r.Admit(r.t.Context(), Applicant{Upstream: "u", Client: policy.Client{Username: user}, Policy: &p, Counters: &r.counters})
	if seat == nil {
		r.t.Fatalf("refused: %v", why)
	}
	return seat
}

func (r *rig) join(user string, p policy.Policy, wake func()) *Limiter {
	limiter, ok := r.admit(user, p).Accept("a", 1, 0, &r.counters, wake)
	if !ok {
		r.t.Fatal("over its quota")
	}
	return limiter
}

func (r *rig) status(setting string) stats.SharedLimit {
	all := r.Status()
	return all[slices.IndexFunc(all, func(l stats.SharedLimit) bool { return l.Setting == setting })]
}

func TestASharedRateServesConnectionsInTurnWithoutPolling(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, config.Upstream{Rates: policy.Rates{MessagesPerSecond: 10, Burst: 1}})
		woken, limiters, began := make(chan string, 10), map[string]*Limiter{}, time.Now()
		var order []string
		send := func(name string) {
			for limiters[name].Take(r.fleet.now(), credit.Request{Size: 1}, backpressure.Message{}) == limit.None {
				order = append(order, name)
			}
		}
		for _, name := range []string{"a", "b", "c"} {
			limiters[name] = r.join("", policy.Policy{}, func() { woken <- name })
			defer limiters[name].Close()
			send(name)
		}
		for n := range 8 {
			if send(<-woken); n == 2 {
				limiters["b"].Close()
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
		r.Lease(false, func(requests []ShareRequest) bool {
			if slices.ContainsFunc(requests, func(c ShareRequest) bool { return strings.HasSuffix(c.Key, "bytes_per_second") }) {
				t.Error("a name that is not accepted yet requests a share of its rate")
			}
			return false
		})
		genuine := r.join("tenant", p, func() {})
		if _, ok := forged.Accept("a", 1, 0, &r.counters, nil); ok {
			t.Error("a second connection got a place")
		}
		genuine.Take(r.fleet.now(), credit.Request{Size: 600}, backpressure.Message{})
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
		var observed *Limiter
		for range 2 {
			observed = r.join("", policy.Policy{Mode: policy.Observe}, func() {})
		}
		got := []limit.Limit{observed.Take(1, small, backpressure.Message{}), observed.Take(1, small, backpressure.Message{}), enforced.Take(1, small, backpressure.Message{})}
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

func TestAtASharedRateLiveTrafficGoesFirstAndBacklogsGoByWeight(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, config.Upstream{Rates: policy.Rates{MessagesPerSecond: 10, Burst: 1}})
		woken, limiters, order := make(chan string, 10), map[string]*Limiter{}, ""
		send := func(name string) {
			for limiters[name].Take(r.fleet.now(), credit.Request{Live: name == "L"}, backpressure.Message{}) == limit.None {
				if order += name; name == "L" {
					return
				}
			}
		}
		for _, name := range []string{"a", "b", "L"} {
			limiters[name] = r.join("", policy.Policy{}, func() { woken <- name })
			defer limiters[name].Close()
		}
		limiters["b"].configure(3, false, limiters["b"].rates)
		send("a")
		send("b")
		for n := range 9 {
			if send(<-woken); n == 4 {
				send("L")
			}
		}
		if order != "aabbbaLbbb" {
			t.Errorf("turns went %s", order)
		}
	})
}
