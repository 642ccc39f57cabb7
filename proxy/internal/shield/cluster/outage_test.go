package cluster

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/redis/go-redis/v9"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield"
)

// unreliable is the Redis of a fleet of three, which leases nothing and is away for a while.
type unreliable struct {
	redis.Cmdable
	from, until time.Time
	frozen      bool // calls time out, and are not refused
}

func (u unreliable) EvalSha(ctx context.Context, _ string, keys []string, _ ...any) *redis.Cmd {
	if now := time.Now(); now.After(u.from) && now.Before(u.until) {
		if u.frozen {
			<-ctx.Done()
		}
		return redis.NewCmdResult(nil, errors.New("away"))
	}
	answer := []any{"3", "0"}
	for range keys[2:] {
		answer = append(answer, "0", "0")
	}
	return redis.NewCmdResult(answer, nil)
}

func (unreliable) ZRem(context.Context, string, ...any) *redis.IntCmd { return nil }

func placesUnderTheCap(s *shield.Shield) float64 {
	for _, limit := range s.Status() {
		if limit.Setting == "max_connections" {
			return limit.Current
		}
	}
	return 0
}

func TestOnlyALastingOutageSplitsACap(t *testing.T) {
	const (
		begins = time.Second + time.Millisecond
		never  = time.Duration(0)
	)
	for name, c := range map[string]struct {
		lasts      time.Duration
		frozen     bool
		splitAfter time.Duration
	}{
		"one slow call":      {roundPause, true, never},
		"two refused calls":  {2 * roundPause, false, never},
		"a Redis that died":  {5 * time.Second, false, 1500 * time.Millisecond},
		"a Redis that froze": {5 * time.Second, true, 2500 * time.Millisecond},
	} {
		synctest.Test(t, func(t *testing.T) {
			s := shield.New(time.Now())
			s.Configure(&config.Config{Cluster: &config.Cluster{}, Upstreams: []config.Upstream{{Name: "broker", MaxConnections: 30}}})
			from := time.Now().Add(begins)
			member := New(unreliable{from: from, until: from.Add(c.lasts), frozen: c.frozen}, "test", s, hclog.NewNullLogger())
			member.Join(t.Context())
			go member.Run(t.Context())

			time.Sleep(begins)
			splitAfter := never
			for time.Since(from) < 10*time.Second {
				time.Sleep(100 * time.Millisecond)
				if splitAfter == never && placesUnderTheCap(s) == 10 {
					splitAfter = time.Since(from)
				}
			}
			if splitAfter != c.splitAfter || placesUnderTheCap(s) != 0 {
				t.Errorf("%s: split after %v, with %v places at the end", name, splitAfter, placesUnderTheCap(s))
			}
		})
	}
}
