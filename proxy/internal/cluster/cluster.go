// Package cluster leases this replica's share of each limit from Redis, in the background.
// It knows limits only as claims, and nothing of connections.
package cluster

import (
	"context"
	"crypto/rand"
	_ "embed"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/redis/go-redis/v9"

	"github.com/mqtt-sluice/sluice/proxy/internal/shield"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

const (
	roundPause  = 500 * time.Millisecond
	urgentPause = 50 * time.Millisecond
	callTime    = time.Second
	leaseTime   = 5 * time.Second
	// settlingTime is how long the replicas get to report their shares again to a Redis that has lost them.
	settlingTime = 3 * time.Second
	batchSize    = 128
)

//go:embed lease.lua
var leaseSource string

// Cluster is this replica's membership of a fleet.
type Cluster struct {
	redis   redis.Cmdable
	script  *redis.Script
	prefix  string
	replica string
	shield  *shield.Shield
	log     hclog.Logger
	leased  bool // ever
	refused bool // the last failure that was logged was Redis's own answer

	mu     sync.Mutex
	status stats.Cluster
}

// New returns a member that has not joined yet.
func New(client redis.Cmdable, prefix string, s *shield.Shield, log hclog.Logger) *Cluster {
	return &Cluster{
		redis: client, script: redis.NewScript(leaseSource), prefix: prefix + ":v1:", replica: rand.Text()[:12], shield: s, log: log,
	}
}

// Join leases the first shares, or keeps the starter shares if Redis does not answer in a second.
func (c *Cluster) Join(ctx context.Context) { c.round(ctx, false) }

// Run renews the leases until ctx ends, and then gives them up.
func (c *Cluster) Run(ctx context.Context) {
	regular := time.NewTicker(roundPause)
	defer regular.Stop()
	var rested <-chan time.Time
	for urgent := c.shield.Urgent(); ; {
		select {
		case <-regular.C:
			c.round(ctx, false)
		case <-urgent:
			c.round(ctx, true)
			urgent, rested = nil, time.After(urgentPause)
		case <-rested:
			urgent = c.shield.Urgent()
		case <-ctx.Done():
			last, cancel := context.WithTimeout(context.WithoutCancel(ctx), callTime/2)
			defer cancel()
			c.redis.ZRem(last, c.prefix+"replicas", c.replica) // failing that, the leases run out
			return
		}
	}
}

func (c *Cluster) round(ctx context.Context, onlyUrgent bool) {
	c.shield.Lease(onlyUrgent, func(claims []shield.Claim) bool { return c.leaseAll(ctx, claims) })
}

// leaseAll reports whether shares can follow demand at present.
func (c *Cluster) leaseAll(ctx context.Context, claims []shield.Claim) bool {
	steady := true
	for batch := range slices.Chunk(claims, batchSize) {
		if steady = steady && c.lease(ctx, batch); !steady {
			keep(batch)
		}
	}
	if len(claims) == 0 {
		return c.lease(ctx, nil)
	}
	return steady
}

// keep leaves shares as they are, but lets no window or cap stay shut for as long as Redis is away.
func keep(claims []shield.Claim) {
	for _, claim := range claims {
		if claim.Whole && claim.Share == 0 {
			claim.Grant(1, false)
		}
	}
}

func (c *Cluster) lease(ctx context.Context, claims []shield.Claim) bool {
	keys := []string{c.prefix + "replicas", c.prefix + "settling"}
	args := []any{c.replica, leaseTime.Milliseconds(), settlingTime.Milliseconds(), c.leased}
	for _, claim := range claims {
		keys = append(keys, c.prefix+"limit:"+claim.Key)
		args = append(args, claim.Limit, claim.Demand, claim.Share, claim.InUse, claim.Whole, claim.Standby)
	}
	call, cancel := context.WithTimeout(ctx, callTime)
	defer cancel()
	answer, err := c.script.Run(call, c.redis, keys, args...).Float64Slice()
	if err != nil {
		if ctx.Err() == nil {
			c.noteFailure(err)
		}
		return false
	}
	c.noteSuccess(int(answer[0]))
	if answer[1] != 0 {
		keep(claims)
		return true
	}
	for i, claim := range claims {
		share, due := answer[2+2*i], answer[3+2*i]
		givenUp := share < claim.Share-claim.Limit/20 || share < claim.Share && !claim.Standby // others wait for word of it
		needy := share < claim.Demand && (share == 0 && claim.Standby || share < due && !claim.Standby)
		claim.Grant(share, givenUp || needy)
	}
	return true
}

func (c *Cluster) noteFailure(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var refusal redis.Error // such as a wrong password, which an earlier outage must not hide
	if refused := errors.As(err, &refusal); c.status.Reachable || c.status.Errors == 0 || refused != c.refused {
		c.refused = refused
		c.log.Warn("Redis is unreachable: keeping the present shares", "error", err.Error())
	}
	c.status.Reachable = false
	c.status.Errors++
}

func (c *Cluster) noteSuccess(replicas int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.status.Reachable {
		c.log.Info("leasing shares from Redis", "replica", c.replica, "replicas", replicas)
	}
	c.leased, c.status.Reachable, c.status.Replicas = true, true, replicas
}

// Status reports the fleet as this replica last saw it.
func (c *Cluster) Status() stats.Cluster {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.status
}
