// Package cluster leases this replica's share of each limit from Redis, in the background.
// It knows limits only as requests, and nothing of connections.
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
	// outageTime is how long leases must have stood still before the connection caps are split evenly.
	// It lies between two regular rounds, so that their jitter does not matter.
	outageTime = 1400 * time.Millisecond
	batchSize  = 128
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

	hasLeased   bool // a call of the script has succeeded
	settling    bool // at the last call that succeeded, shares were frozen
	fleetSize   int  // the last number of replicas that can be believed
	lastRefused bool // the last failure that was logged was an error reply from Redis

	leasedAt     time.Time // the end of the last round in which leases could change
	failedRounds int       // since then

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
	// After an urgent round, urgent is nil until pauseOver fires. That limits the load on Redis.
	urgent := c.shield.Urgent()
	var pauseOver <-chan time.Time
	for {
		select {
		case <-regular.C:
			c.round(ctx, false)
		case <-urgent:
			c.round(ctx, true)
			urgent = nil
			pauseOver = time.After(urgentPause)
		case <-pauseOver:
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
	c.shield.Lease(onlyUrgent, func(requests []shield.ShareRequest) bool {
		answered := c.leaseAll(ctx, requests)
		c.noteRound(answered && !c.settling)
		return answered
	})
}

// noteRound splits the connection caps evenly during an outage. One slow call is none: clients that
// get in on the even part stay, and would keep the fleet over its cap long after Redis has answered again.
func (c *Cluster) noteRound(leased bool) {
	if leased {
		c.leasedAt = time.Now()
		c.failedRounds = 0
		c.shield.SplitCapsEvenly(0)
		return
	}
	c.failedRounds++
	if c.failedRounds > 1 && time.Since(c.leasedAt) >= outageTime {
		c.shield.SplitCapsEvenly(c.fleetSize)
	}
}

// leaseAll leases the requests in batches, and reports whether Redis answered every call.
// After a failure it does not call again, and the remaining requests keep their shares.
func (c *Cluster) leaseAll(ctx context.Context, requests []shield.ShareRequest) bool {
	if len(requests) == 0 {
		return c.lease(ctx, nil) // this still renews the replica's membership
	}
	answered := true
	for batch := range slices.Chunk(requests, batchSize) {
		if answered {
			answered = c.lease(ctx, batch)
		}
		if !answered {
			keepShares(batch)
		}
	}
	return answered
}

// keepShares leaves shares as they are, except that a window or a cap with a share of 0 gets 1.
// It would otherwise let nothing through until Redis is back.
func keepShares(requests []shield.ShareRequest) {
	for _, request := range requests {
		if request.Whole && request.Share == 0 {
			request.Grant(1, false)
		}
	}
}

// lease runs the script for one batch and grants the shares. It reports whether Redis answered.
// The arguments and the answer are described in lease.lua.
func (c *Cluster) lease(ctx context.Context, requests []shield.ShareRequest) bool {
	keys := []string{c.prefix + "replicas", c.prefix + "settling"}
	args := []any{c.replica, leaseTime.Milliseconds(), settlingTime.Milliseconds(), c.hasLeased}
	for _, request := range requests {
		keys = append(keys, c.prefix+"limit:"+request.Key)
		args = append(args, request.Limit, request.Demand, request.Share, request.InUse, request.Whole, request.Standby)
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
	replicas := int(answer[0])
	c.noteSuccess(replicas)
	c.settling = answer[1] != 0
	if c.settling {
		c.fleetSize = max(c.fleetSize, replicas) // some have yet to report
		keepShares(requests)
		return true
	}
	c.fleetSize = replicas
	for i, request := range requests {
		share := answer[2+2*i]
		due := answer[3+2*i]
		again := othersAwaitRelease(request, share) || awaitsMore(request, share, due)
		request.Grant(share, again)
	}
	return true
}

// othersAwaitRelease reports whether a share has shrunk by enough to tell Redis soon. Other replicas get what this
// one gives up only after its next call. The shares of rates and windows move a little in most rounds,
// so for those only a drop of more than a twentieth of the limit counts.
func othersAwaitRelease(request shield.ShareRequest, share float64) bool {
	if request.Standby {
		return share < request.Share-request.Limit/20
	}
	return share < request.Share
}

// awaitsMore reports whether a share is too small to wait for the next regular round. A rate or a window
// is urgent if it has nothing, and a connection cap if it has less than is due to it.
func awaitsMore(request shield.ShareRequest, share, due float64) bool {
	if share >= request.Demand {
		return false
	}
	if request.Standby {
		return share == 0
	}
	return share < due
}

// noteFailure logs the first failure of an outage, and any change between no reply and an error reply.
// Otherwise an outage would hide a wrong password that follows it.
func (c *Cluster) noteFailure(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var reply redis.Error
	refused := errors.As(err, &reply)
	outageBegins := c.status.Reachable || c.status.Errors == 0
	if outageBegins || refused != c.lastRefused {
		c.lastRefused = refused
		c.log.Warn("Redis is unreachable: keeping the present shares, and if that lasts at least an even part of each connection cap", "error", err.Error())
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
	c.hasLeased = true
	c.status.Reachable = true
	c.status.Replicas = replicas
}

// Status reports the fleet as this replica last saw it.
func (c *Cluster) Status() stats.Cluster {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.status
}
