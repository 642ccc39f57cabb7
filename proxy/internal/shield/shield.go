// Package shield holds the limits that span connections: the shared window, rates, backpressure, the limits on connects
// and connection caps. It knows nothing of packets, and of a cluster only that shares are granted to it.
package shield

import (
	"context"
	"crypto/sha256"
	"fmt"
	"sync"
	"time"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/backpressure"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

// sweepPause is how often idle quota keys are forgotten.
const sweepPause = 10 * time.Second

// Shield is every shared limit of one server.
type Shield struct {
	fleet *fleet

	mu        sync.Mutex
	cfg       *config.Config
	upstreams map[string]*upstream
	quotas    map[string]*quotaBlock
}

// upstream outlasts reloads, as its connections do.
type upstream struct {
	cfg         *config.Upstream
	windows     map[string]*window // by address
	rate        *bucket
	connectRate *bucket
	connections *connLimit
	connecting  connectWindow
	subscribers *backpressure.Hub
}

type quotaBlock struct {
	cfg      *config.Quota
	accounts map[string]*account // by the hash of the key
}

// account is one key of a quota.
type account struct {
	rate        *bucket
	connections *connLimit
	users       int // seats that refer to it; under Shield.mu
}

// New returns a shield without limits. Its times count from epoch.
func New(epoch time.Time) *Shield {
	return &Shield{fleet: newFleet(epoch), upstreams: map[string]*upstream{}, quotas: map[string]*quotaBlock{}}
}

// Configure applies a configuration. Credit in use, and what buckets hold, carry over by name.
func (s *Shield) Configure(cfg *config.Config) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cfg = cfg
	s.fleet.clustered.Store(cfg.Cluster != nil)
	for i := range cfg.Upstreams {
		s.configureUpstream(&cfg.Upstreams[i])
	}
	quotas := map[string]*quotaBlock{}
	for i := range cfg.Quotas {
		c := &cfg.Quotas[i]
		q := s.quotas[c.Name]
		if q == nil || q.cfg.Key != c.Key {
			q = &quotaBlock{accounts: map[string]*account{}}
		}
		q.cfg = c
		quotas[c.Name] = q
		for _, a := range q.accounts {
			a.configure(c)
		}
	}
	s.quotas = quotas
}

func (s *Shield) configureUpstream(c *config.Upstream) {
	u := s.upstreams[c.Name]
	name := "upstream:" + c.Name
	if u == nil {
		u = &upstream{
			windows: map[string]*window{}, connections: newConnLimit(s.fleet, name),
			rate: newBucket(s.fleet, name, "messages_per_second"), connectRate: newBucket(s.fleet, name, "connects_per_second"),
		}
		u.subscribers = backpressure.NewHub()
		u.connecting.fleet = s.fleet
		u.rate.open()
		u.connectRate.open()
		s.upstreams[c.Name] = u
	}
	u.cfg = c
	u.subscribers.Configure(c, s.cfg.MemoryLimit, s.cfg.Cluster != nil)
	u.rate.configure(c.Rates)
	u.connectRate.configure(policy.Rates{MessagesPerSecond: c.ConnectsPerSecond, Burst: c.ConnectBurst})
	u.connections.configure(c.MaxConnections)
	u.connecting.configure(c)
	for _, address := range c.Addresses {
		if u.windows[address] == nil {
			u.windows[address] = newWindow(s.fleet, name+":"+address)
		}
	}
	for _, w := range u.windows {
		w.configure(c)
	}
}

func (a *account) configure(c *config.Quota) {
	a.rate.configure(c.Rates)
	a.connections.configure(c.MaxConnections)
}

// account returns the account that a client is charged to, or nil. It is kept until unrefAccount.
func (s *Shield) account(client policy.Client, p *policy.Policy) *account {
	if p.Quota == "" {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	q := s.quotas[p.Quota]
	if q == nil { // a reload has just removed it
		return nil
	}
	sum := sha256.Sum256([]byte(keyOf(q.cfg.Key, client, p)))
	key := fmt.Sprintf("%x", sum[:16])
	a := q.accounts[key]
	if a == nil {
		name := "quota:" + q.cfg.Name + ":" + key
		a = &account{rate: newBucket(s.fleet, name, "messages_per_second"), connections: newConnLimit(s.fleet, name)}
		a.configure(q.cfg)
		q.accounts[key] = a
	}
	a.users++
	return a
}

func (s *Shield) unrefAccount(a *account) {
	if a != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		a.users--
	}
}

func keyOf(key config.QuotaKey, client policy.Client, p *policy.Policy) string {
	switch key {
	case config.KeyUsername:
		return client.Username
	case config.KeySource:
		return client.Source.Unmap().String()
	case config.KeyPolicy:
		return p.Name
	}
	for _, name := range client.CertNames {
		if name != "" {
			return name
		}
	}
	return ""
}

// Run forgets expired sessions and idle quota keys until ctx ends. A key in debt is kept, so that reconnecting does not clear it.
func (s *Shield) Run(ctx context.Context) {
	sweep := time.NewTicker(sweepPause)
	defer sweep.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-sweep.C:
		}
		for _, hub := range s.hubs() {
			hub.Sweep(s.fleet.now())
		}
		s.mu.Lock()
		for _, q := range s.quotas {
			for key, a := range q.accounts {
				if a.users == 0 && a.rate.isFull() {
					delete(q.accounts, key)
				}
			}
		}
		s.mu.Unlock()
	}
}

// Status reports every limit that is set.
func (s *Shield) Status() (all []stats.SharedLimit) {
	s.mu.Lock()
	defer s.mu.Unlock()
	add := func(kind, name, address string, rows ...stats.SharedLimit) {
		for _, row := range rows {
			row.Kind = kind
			row.Name = name
			row.Address = address
			if row.Configured > 0 {
				all = append(all, row)
			}
		}
	}
	for _, c := range s.cfg.Upstreams {
		u := s.upstreams[c.Name]
		for _, address := range c.Addresses {
			add("upstream", c.Name, address, u.windows[address].status()...)
		}
		add("upstream", c.Name, "", u.rate.status()...)
		add("upstream", c.Name, "", u.connectRate.status()...)
		add("upstream", c.Name, "", u.connecting.status(), u.connections.status())
	}
	for _, c := range s.cfg.Quotas {
		sums := []stats.SharedLimit{
			{Setting: "messages_per_second", Configured: c.Rates.MessagesPerSecond},
			{Setting: "bytes_per_second", Configured: float64(c.Rates.BytesPerSecond)},
			{Setting: "max_connections", Configured: float64(c.MaxConnections)},
		}
		for _, a := range s.quotas[c.Name].accounts {
			for i, row := range append(a.rate.status(), a.connections.status()) {
				sums[i].Current += row.Current
				sums[i].InUse += row.InUse
				sums[i].Waiting += row.Waiting
			}
		}
		add("quota", c.Name, "", sums...)
	}
	return all
}

// Load reports on the shared window of an address. One that was never configured has no load.
func (s *Shield) Load(upstream, address string) stats.Load {
	s.mu.Lock()
	defer s.mu.Unlock()
	u := s.upstreams[upstream]
	if u == nil || u.windows[address] == nil {
		return stats.Load{}
	}
	return u.windows[address].load()
}

// Subscribers reports every subscriber's account.
func (s *Shield) Subscribers(now time.Duration) (all []stats.Subscriber) {
	for _, hub := range s.hubs() {
		all = append(all, hub.Status(now)...)
	}
	return all
}

// hubs lets a caller walk all subscribers without the shield's lock, which every connect needs.
func (s *Shield) hubs() (all []*backpressure.Hub) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, u := range s.upstreams {
		all = append(all, u.subscribers)
	}
	return all
}
