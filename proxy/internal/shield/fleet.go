package shield

import (
	"context"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

const (
	// starterShare is the part of a limit that a replica uses before it has a lease.
	starterShare = 0.1
	// headroom is how much more than its use a replica asks for.
	headroom = 1.25
	// leaseWait is how long a CONNECT goes on asking for a place under a fleet's connection cap.
	leaseWait = 750 * time.Millisecond
	// answerWait bounds its whole wait. A call to a frozen Redis fails within it.
	answerWait = 1500 * time.Millisecond
)

// ShareRequest is what this replica asks of one limit of the fleet.
type ShareRequest struct {
	Key     string
	Limit   float64
	Demand  float64
	Share   float64 // what it has now
	InUse   float64 // which may be more, just after its share has shrunk
	Whole   bool    // the limit counts things that cannot be split
	Standby bool    // it needs a little even without demand, so that no message waits for a lease
	// Grant sets the share. With again, the request is among the next urgent ones.
	Grant func(share float64, again bool)
}

// sharedLimit is a limit that a fleet can share.
type sharedLimit interface {
	requests(urgent bool) []ShareRequest
}

// fleet is what the limits know of the cluster, if there is one.
type fleet struct {
	epoch        time.Time
	clustered    atomic.Bool
	leasing      atomic.Bool  // the last round of leases worked
	evenAmong    atomic.Int64 // see SplitCapsEvenly
	urgentSignal chan struct{}

	mu      sync.Mutex
	urgent  map[sharedLimit]struct{}
	pending chan struct{} // closed once the urgent requests have been answered
}

func newFleet(epoch time.Time) *fleet {
	return &fleet{epoch: epoch, urgentSignal: make(chan struct{}, 1), urgent: map[sharedLimit]struct{}{}, pending: make(chan struct{})}
}

func (f *fleet) now() time.Duration { return time.Since(f.epoch) }

// requestLease asks for a lease ahead of the next round, and returns a channel that closes once it is answered.
func (f *fleet) requestLease(c sharedLimit) <-chan struct{} {
	if !f.clustered.Load() {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.urgent[c] = struct{}{}
	select {
	case f.urgentSignal <- struct{}{}:
	default:
	}
	return f.pending
}

// await asks for new leases, briefly, for as long as more reports that another could help.
func (f *fleet) await(ctx context.Context, c sharedLimit, more func() bool) {
	began := time.Now()
	ctx, cancel := context.WithTimeout(ctx, answerWait)
	defer cancel()
	for {
		// The request comes first, so that a round which fails from here on ends the wait.
		answered := f.requestLease(c)
		if !f.leasing.Load() {
			return
		}
		select {
		case <-answered:
		case <-ctx.Done():
			return
		}
		if time.Since(began) >= leaseWait || !more() {
			return
		}
	}
}

// evenShare is the least that this replica may use of a connection cap.
func (f *fleet) evenShare(limit float64) float64 {
	replicas := f.evenAmong.Load()
	if replicas == 0 {
		return 0
	}
	return math.Ceil(limit / float64(replicas))
}

// SplitCapsEvenly lets this replica use its even part of each connection cap, whatever it has leased. It is for
// when leases cannot change, as a replica leases little more of a cap than it uses. Zero replicas ends it.
func (s *Shield) SplitCapsEvenly(replicas int) { s.fleet.evenAmong.Store(int64(replicas)) }

// portion is a configured limit and this replica's share of it. Its owner's lock guards it.
type portion struct {
	owner, setting string
	limit, share   float64
}

// configure sets the limit, and reports whether it is new.
func (p *portion) configure(f *fleet, limit float64, whole bool) (isNew bool) {
	isNew = p.limit == 0 && limit > 0
	switch {
	case !f.clustered.Load():
		p.share = limit
	case isNew && whole:
		p.share = max(math.Floor(limit*starterShare), 1)
	case isNew:
		p.share = limit * starterShare
	}
	p.limit = limit
	p.share = min(p.share, limit)
	return isNew
}

// request returns the portion's request, whose grant calls apply under lock.
func (p *portion) request(f *fleet, owner sharedLimit, lock sync.Locker, demand float64, apply func(again bool)) ShareRequest {
	return ShareRequest{
		Key: p.owner + ":" + p.setting, Limit: p.limit, Demand: min(demand, p.limit), Share: p.share,
		Grant: func(share float64, again bool) {
			lock.Lock()
			defer lock.Unlock()
			p.share = min(share, p.limit)
			apply(again)
			if again {
				f.requestLease(owner)
			}
		},
	}
}

func (p *portion) status(inUse float64, waiting int) stats.SharedLimit {
	return stats.SharedLimit{Setting: p.setting, Configured: p.limit, Current: p.share, InUse: inUse, Waiting: waiting}
}

// Urgent has a value when some requests should not wait for the next round.
func (s *Shield) Urgent() <-chan struct{} { return s.fleet.urgentSignal }

// Lease runs one round: ask gets every request, or only the urgent ones, and reports whether leases are to be had.
func (s *Shield) Lease(onlyUrgent bool, ask func([]ShareRequest) bool) {
	f := s.fleet
	f.mu.Lock()
	asking := f.urgent
	answered := f.pending
	f.urgent = map[sharedLimit]struct{}{}
	f.pending = make(chan struct{})
	f.mu.Unlock()
	if !onlyUrgent {
		s.addAll(asking)
	}
	var requests []ShareRequest
	for c := range asking {
		requests = append(requests, c.requests(onlyUrgent)...)
	}
	leasing := ask(requests)
	f.leasing.Store(leasing)
	close(answered)
	if !leasing {
		f.endWaits()
	}
}

// endWaits lets go those who wait for the next round, which is likely to fail as well.
func (f *fleet) endWaits() {
	f.mu.Lock()
	defer f.mu.Unlock()
	close(f.pending)
	f.pending = make(chan struct{})
}

func (s *Shield) addAll(set map[sharedLimit]struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for name, u := range s.upstreams { // what a reload has removed is leased only while it is used
		listed := slices.ContainsFunc(s.cfg.Upstreams, func(c config.Upstream) bool { return c.Name == name })
		if listed || u.connections.status().InUse > 0 {
			set[u.rate] = struct{}{}
			set[u.connectRate] = struct{}{}
			set[u.connections] = struct{}{}
		}
		for address, w := range u.windows {
			configured := listed && slices.Contains(u.cfg.Addresses, address)
			if configured || !w.idle() {
				set[w] = struct{}{}
			}
		}
	}
	for _, q := range s.quotas {
		for _, a := range q.accounts {
			set[a.rate] = struct{}{}
			set[a.connections] = struct{}{}
		}
	}
}
