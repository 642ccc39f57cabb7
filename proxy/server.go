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
	"github.com/mqtt-sluice/sluice/proxy/internal/admin/closes"
	"github.com/mqtt-sluice/sluice/proxy/internal/admin/top"
	"github.com/mqtt-sluice/sluice/proxy/internal/admission"
	"github.com/mqtt-sluice/sluice/proxy/internal/admission/ban"
	"github.com/mqtt-sluice/sluice/proxy/internal/admission/flapping"
	"github.com/mqtt-sluice/sluice/proxy/internal/admission/unaccepted"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver"
	"github.com/mqtt-sluice/sluice/proxy/internal/session"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/ledger"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/memory"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/cluster"
)

// Server is a running proxy.
type Server struct {
	services
	version string
	driver  *driver.Driver
	shield  *shield.Shield

	// Nil without a cluster block.
	redis      *redis.Client
	cluster    *cluster.Cluster
	sharedBans *ban.Shared

	// mu orders reloads, the start and the drain.
	mu      sync.Mutex
	running context.Context // nil before Run; ends with the drain's start

	accepting  sync.WaitGroup // accept loops and handshakes
	background sync.WaitGroup

	reloads, reloadFailures, acceptErrors atomic.Int64
	stale                                 atomic.Bool
}

// New binds every port of a configuration and returns the server, which takes no client until Run.
// Run must be called, as it releases them. version is shown on the admin port.
func New(cfg *config.Config, log hclog.Logger, version string) (*Server, error) {
	epoch := time.Now().Add(-time.Second) // so that no moment is zero, which stands for never
	s := &Server{version: version, shield: shield.New(epoch)}
	s.log = log
	s.events = newEventLog(log)
	s.state = session.NewServerState(epoch, cfg.MemoryLimit)
	s.gate = admission.NewGate(s.shield, s.spawn)
	s.unaccepted = unaccepted.NewLobby(s.clientBounds)
	s.memory = memory.NewKeeper(s.state.Memory, epoch)
	s.localRecords = ledger.NewLocal()
	s.top = top.New()
	s.closeLog = closes.New()
	s.bans = ban.NewList()
	s.flapping = flapping.NewGuard()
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
		s.cluster = cluster.New(s.redis, cfg.Cluster.Prefix, s.shield, log)
		s.sharedRecords = ledger.NewShared(s.redis, cfg.Cluster.Prefix)
		s.sharedBans = ban.NewShared(s.bans, s.redis, cfg.Cluster.Prefix, log, s.enforceBans)
	}
	s.driver, err = driver.New(epoch, os.Getenv("SLUICE_DRIVER") != "goroutines")
	if err != nil {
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
	s.background.Go(func() { s.memory.Run(lasting) })
	s.background.Go(func() { s.unaccepted.Run(lasting) })
	s.background.Go(func() { s.top.Run(lasting) })
	if s.cluster != nil {
		s.joinCluster(ctx)
		s.background.Go(func() { s.sharedBans.Run(lasting) })
		s.background.Go(func() { s.cluster.Run(lasting) })
		s.background.Go(func() { s.sharedRecords.Run(lasting) })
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

// joinCluster gets the first shares and the bans before any client is taken. It does both at once, so that an absent Redis costs one timeout.
func (s *Server) joinCluster(ctx context.Context) {
	var joining sync.WaitGroup
	joining.Go(func() { s.sharedBans.Sync(ctx) })
	s.cluster.Join(ctx)
	joining.Wait()
}

func (s *Server) closeCluster() error {
	if s.redis == nil {
		return nil
	}
	return s.redis.Close()
}

// spawn runs one connection's work on a goroutine, so that a panic in it ends only that connection.
func (s *Server) spawn(work, onPanic func()) {
	s.background.Go(func() {
		defer s.events.recoverPanic(onPanic)
		work()
	})
}

func (s *Server) now() time.Duration { return time.Since(s.state.Epoch) }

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
