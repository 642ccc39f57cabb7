// Package proxy is the sluice server: listeners, upstreams, reload and drain.
// It joins sockets, sessions and shared limits, and leaves the protocol to the session.
package proxy

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/redis/go-redis/v9"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/internal/redisurl"
	"github.com/mqtt-sluice/sluice/proxy/internal/cluster"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver"
	"github.com/mqtt-sluice/sluice/proxy/internal/ledger"
	"github.com/mqtt-sluice/sluice/proxy/internal/session"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

// Server is a running proxy.
type Server struct {
	version  string
	log      hclog.Logger
	events   *eventLog
	commons  *session.Commons
	driver   *driver.Driver
	shield   *shield.Shield
	local    *ledger.Local
	memory   *memoryKeeper
	counters stats.Registry
	roster   roster

	// Nil without a cluster block.
	redis   *redis.Client
	cluster *cluster.Cluster
	shared  *ledger.Shared

	setup   atomic.Pointer[setup]
	drainBy atomic.Int64 // a time.Duration since the epoch; zero until the drain

	// mu orders reloads, the start and the drain.
	mu      sync.Mutex
	running context.Context // nil before Run; ends with the drain's start

	accepting   sync.WaitGroup // accept loops and handshakes
	connections sync.WaitGroup
	background  sync.WaitGroup

	reloads, reloadFailures, acceptErrors atomic.Int64
	stale                                 atomic.Bool
}

// New binds every port of a configuration and returns the server, which takes no client until Run.
// Run must be called, as it releases them. version is shown on the admin port.
func New(cfg *config.Config, log hclog.Logger, version string) (*Server, error) {
	epoch := time.Now().Add(-time.Second) // so that no moment is zero, which stands for never
	s := &Server{
		version: version, log: log, events: newEventLog(log),
		commons: session.NewCommons(epoch, cfg.MemoryLimit), shield: shield.New(epoch), local: ledger.NewLocal(),
	}
	s.memory = newMemoryKeeper(s.commons, &s.roster)
	next, err := s.prepare(cfg, &setup{})
	if err != nil {
		return nil, err
	}
	if cfg.Cluster != nil {
		open, err := redisurl.Parse(cfg.Cluster.Redis, cfg.Cluster.CAFile)
		if err != nil {
			next.closePorts(&setup{})
			return nil, fmt.Errorf("cluster: %w", err)
		}
		s.redis = open()
		s.cluster, s.shared = cluster.New(s.redis, cfg.Cluster.Prefix, s.shield, log), ledger.NewShared(s.redis, cfg.Cluster.Prefix)
	}
	if s.driver, err = driver.New(epoch, os.Getenv("SLUICE_DRIVER") != "goroutines"); err != nil {
		next.closePorts(&setup{})
		return nil, errors.Join(err, s.closeCluster())
	}
	s.shield.Configure(cfg)
	s.setup.Store(next)
	return s, nil
}

// Run serves until ctx ends, and then drains. It is called once.
func (s *Server) Run(ctx context.Context) error {
	// The shared limits and the memory keeper must outlast the drain.
	lasting, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	s.background.Go(func() { s.shield.Run(lasting) })
	s.background.Go(func() { s.memory.run(lasting) })
	if s.cluster != nil {
		s.cluster.Join(ctx)
		s.background.Go(func() { s.cluster.Run(lasting) })
		s.background.Go(func() { s.shared.Run(lasting) })
	}
	s.mu.Lock()
	s.running = ctx
	s.start(s.setup.Load(), &setup{})
	s.mu.Unlock()

	<-ctx.Done()
	end := time.Now().Add(s.setup.Load().cfg.DrainTimeout * 19 / 20)
	s.drain()
	stop()
	closeCluster := sync.OnceValue(s.closeCluster)
	defer time.AfterFunc(time.Until(end), func() { _ = closeCluster() }).Stop() // a frozen Redis gets no longer
	s.background.Wait()
	return closeCluster()
}

func (s *Server) closeCluster() error {
	if s.redis == nil {
		return nil
	}
	return s.redis.Close()
}

// drain ends every connection in good order, within drain_timeout.
func (s *Server) drain() {
	s.mu.Lock()
	last := s.setup.Load()
	// Sessions stop short of the timeout, to leave time for their last words and for Redis.
	margin := min(last.cfg.DrainTimeout/5, 2*time.Second)
	s.drainBy.Store(int64(s.now() + last.cfg.DrainTimeout - margin))
	limit := time.NewTimer(last.cfg.DrainTimeout - margin*3/4)
	defer limit.Stop()
	last.closePorts(&setup{admin: last.admin})
	s.mu.Unlock()

	s.log.Info("draining", "connections", s.roster.len(), "timeout", last.cfg.DrainTimeout)
	s.accepting.Wait()
	for _, c := range s.roster.all() {
		c.link.Post(c.drain)
	}
	drained := make(chan struct{})
	s.background.Go(func() {
		s.connections.Wait()
		close(drained)
	})
	select {
	case <-drained:
	case <-limit.C:
	}
	s.driver.Close()
	last.closePorts(&setup{})
	s.log.Info("drained")
}

func (c *connection) drain(t *turn.Turn) {
	if by := c.server.drainBy.Load(); by != 0 {
		c.session.Drain(t, time.Duration(by), c.server.setup.Load().cfg.WillsOnDrain)
	}
}

func (s *Server) now() time.Duration { return time.Since(s.commons.Epoch) }

// Addr returns the address that a listener is bound to, or nil if there is none of that name.
func (s *Server) Addr(listener string) net.Addr {
	for _, l := range s.setup.Load().listeners {
		if l.cfg.Name == listener {
			return l.port.Addr()
		}
	}
	return nil
}

// AdminAddr returns the address of the admin port, or nil if there is none.
func (s *Server) AdminAddr() net.Addr {
	if admin := s.setup.Load().admin; admin != nil {
		return admin.port.Addr()
	}
	return nil
}
