package cluster

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/redis/go-redis/v9"

	"github.com/mqtt-sluice/sluice/internal/mqtttest"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield"
)

// simulation runs the real lease code and script, on a real Redis, on a clock of its own.
type simulation struct {
	t        *testing.T
	redis    *redis.Client
	limit    float64
	now      time.Duration
	replicas []*replica
}

type replica struct {
	*Cluster
	demand, share float64
	phase         time.Duration
	urgent, dead  bool
}

// clocked takes the time from the simulation, and keeps keys from expiring by the real clock.
type clocked struct {
	*redis.Client
	s *simulation
}

func (c clocked) EvalSha(ctx context.Context, sha string, keys []string, args ...any) *redis.Cmd {
	args[2] = time.Hour.Milliseconds() // the settling time
	return c.Client.EvalSha(ctx, sha, keys, append(args, c.s.now.Milliseconds())...)
}

func simulate(t *testing.T, replicas int, limit float64) *simulation {
	s := &simulation{t: t, redis: redis.NewClient(&redis.Options{Addr: mqtttest.Redis(t).Address}), limit: limit, now: time.Hour}
	t.Cleanup(func() { _ = s.redis.Close() })
	script := redis.NewScript(strings.NewReplacer("redis.call('TIME')", "{0, ARGV[#ARGV] * 1000}", "2 * lease_time", "3600000").Replace(leaseSource))
	mqtttest.Check(t, script.Load(t.Context(), s.redis).Err())
	random := rand.New(rand.NewPCG(7, 7))
	for i := range replicas {
		c := New(clocked{s.redis, s}, "sim", nil, hclog.NewNullLogger())
		c.script, c.replica = script, fmt.Sprint(i)
		s.replicas = append(s.replicas, &replica{Cluster: c, phase: time.Duration(random.IntN(int(roundPause/urgentPause))) * urgentPause})
	}
	return s
}

// step lets 50 ms pass, and checks that the shares never add up to more than the limit.
func (s *simulation) step() {
	s.now += urgentPause
	for _, r := range s.replicas {
		if r.dead || !r.urgent && s.now%roundPause != r.phase {
			continue
		}
		r.urgent = false
		if !r.lease(s.t.Context(), []shield.ShareRequest{{
			Key: "window", Limit: s.limit, Demand: r.demand, Share: r.share, Whole: true, Standby: true,
			Grant: func(share float64, again bool) { r.share, r.urgent = share, again },
		}}) {
			s.t.Fatal("the script failed")
		}
		if total := s.total(); total > s.limit {
			s.t.Fatalf("the shares add up to %v", total)
		}
	}
}

func (s *simulation) total() (total float64) {
	for _, r := range s.replicas {
		total += r.share
	}
	return total
}

// within runs until every busy replica has at least least.
func (s *simulation) within(limit time.Duration, least float64, what string) {
	began := s.now
	for i := 0; i < len(s.replicas); i++ {
		if r := s.replicas[i]; r.demand > 0 && !r.dead && r.share < least {
			if s.step(); s.now-began > limit {
				s.t.Fatalf("%s: replica %d has %v after %v", what, i, r.share, limit)
			}
			i = -1
		}
	}
	s.t.Logf("%s: %v each after %v", what, least, s.now-began)
}

func (s *simulation) load(from, to int) {
	for i, r := range s.replicas {
		if r.demand = 0; i >= from && i < to {
			r.demand = s.limit
		}
	}
}

func TestAHundredReplicasFollowTheLoadAndNeverExceedTheLimit(t *testing.T) {
	s := simulate(t, 100, 10_000)
	s.load(0, 100)
	s.within(3*time.Second, 100, "all start at once, all busy")
	s.load(0, 1)
	s.within(3*time.Second, 9500, "all load on one")
	s.load(50, 60)
	s.within(3*time.Second, 950, "the load shifts to ten others")
	for _, r := range s.replicas[55:] {
		r.dead, r.share = true, 0
	}
	s.within(10*time.Second, 1900, "45 die, five of them busy")

	mqtttest.Check(t, s.redis.FlushAll(t.Context()).Err())
	s.load(0, 1)
	for range settlingTime / urgentPause {
		s.step()
	}
	mqtttest.Check(t, s.redis.Del(t.Context(), "sim:v1:settling").Err())
	s.within(3*time.Second, 9400, "Redis restarts empty as the load shifts, and has settled")
}

func TestALimitSmallerThanTheFleetStarvesNobody(t *testing.T) {
	s := simulate(t, 7, 2)
	s.load(0, 7)
	served := map[int]time.Duration{}
	for range 14 * time.Second / urgentPause {
		s.step()
		for i, r := range s.replicas {
			served[i] += time.Duration(r.share) * urgentPause
		}
	}
	for i := range s.replicas {
		if served[i] < 2*time.Second { // of the 4 s that are its due
			t.Errorf("replica %d had credit for %v", i, served[i])
		}
	}
}
