package proxy

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/admin"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

// adminPort is the admin socket. It outlasts reloads that keep its address.
type adminPort struct {
	port    net.Listener
	http    *http.Server
	samples *stats.Samples // it is handed on to a port at another address
	sample  func() stats.Sample
}

func (s *Server) prepareAdmin(next, old *setup) error {
	cfg := next.cfg.Admin
	if cfg == nil {
		return nil
	}
	if old.admin != nil && old.cfg.Admin.Address == cfg.Address {
		next.admin = old.admin
		return nil
	}
	port, err := old.listen(cfg.Address)
	if err != nil {
		return fmt.Errorf("admin: %w", err)
	}
	next.admin = &adminPort{port: guardAdmin(port), samples: new(stats.Samples), sample: adminView{s}.sample}
	if old.admin != nil {
		next.admin.samples = old.admin.samples
	}
	next.admin.http = &http.Server{
		Handler:           admin.Handler(adminView{s}, &s.counters),
		ReadHeaderTimeout: 5 * time.Second,
		WriteTimeout:      30 * time.Second,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    16 << 10,
		ErrorLog:          s.log.StandardLogger(&hclog.StandardLoggerOptions{ForceLevel: hclog.Debug}),
	}
	return nil
}

// serve answers requests, and records the samples, until the port is closed.
func (a *adminPort) serve(log hclog.Logger) {
	serving, stop := context.WithCancel(context.Background())
	var recording sync.WaitGroup
	recording.Go(func() { a.samples.Record(serving, a.sample) })
	defer recording.Wait()
	defer stop()
	if err := a.http.Serve(a.port); !errors.Is(err, http.ErrServerClosed) {
		log.Error("the admin port stopped", "error", err.Error())
	}
}

func (a *adminPort) close() {
	_ = a.http.Close()
	_ = a.port.Close() // in case it never served
}

// adminView is the server as the admin port sees it, kept out of the exported API.
type adminView struct{ s *Server }

func (v adminView) Token() string {
	if cfg := v.s.setup.Load().cfg.Admin; cfg != nil {
		return cfg.Token
	}
	return ""
}

func (v adminView) Ready() error {
	if v.s.drainBy.Load() != 0 {
		return errors.New("draining")
	}
	stalled := false
	for _, l := range v.s.setup.Load().listeners {
		if l.upstream.brokers.Ready() {
			return nil
		}
		for _, a := range l.upstream.brokers.Status() {
			stalled = stalled || a.Stalled
		}
	}
	if stalled {
		return errors.New("the broker is stalled")
	}
	return errors.New("no broker is reachable")
}

func (v adminView) Status() stats.Status {
	s := v.s
	status := stats.Status{
		Version: s.version, Started: s.state.Epoch, Draining: s.drainBy.Load() != 0, Sockets: s.registry.len(),
		MemoryUsed: s.state.Memory.Used(), MemoryLimit: s.state.Memory.Limit(),
		Reloads: s.reloads.Load(), ReloadFailures: s.reloadFailures.Load(), ConfigStale: s.stale.Load(),
		AcceptErrors: s.acceptErrors.Load(), LogSuppressed: s.events.suppressed.Load(), Limits: s.shield.Status(),
	}
	current := s.setup.Load()
	status.Unaccepted = s.unaccepted.Len()
	status.Addresses = v.addresses()
	status.Observing = observing(current.cfg.Policies)
	status.Policies = current.cfg.Policies
	status.FromFlags = current.cfg.IsSimple()
	if current.admin != nil {
		status.Samples = current.admin.samples
	}
	if s.cluster != nil {
		fleet := s.cluster.Status()
		status.Cluster = &fleet
	}
	return status
}

func (v adminView) Subscribers() []stats.Subscriber { return v.s.shield.Subscribers(v.s.now()) }

func (v adminView) addresses() (all []stats.Address) {
	current := v.s.setup.Load()
	for _, u := range current.cfg.Upstreams {
		for _, a := range current.upstreams[u.Name].brokers.Status() {
			a.Load = v.s.shield.Load(a.Upstream, a.Address)
			all = append(all, a)
		}
	}
	return all
}

// sample leaves out the rest of Status, whose cost grows with the quota keys.
func (v adminView) sample() stats.Sample { return v.s.counters.Sample(time.Now(), v.addresses()) }

// observing names the policies that are in observe mode.
func observing(policies policy.Set) (names []string) {
	for _, p := range append(slices.Clone(policies.Matched), policies.Default) {
		if p.Mode == policy.Observe {
			names = append(names, p.Name)
		}
	}
	return names
}

// Connections asks each connection to describe itself, as only its own events may read it.
func (v adminView) Connections() []stats.Connection {
	var mu sync.Mutex
	rows := make([]stats.Connection, 0, v.s.registry.len())
	v.s.registry.visit(func(c *connection, t *turn.Turn) {
		var row stats.Connection
		c.describe(t.Now, &row)
		if row.State == "" {
			return
		}
		mu.Lock()
		defer mu.Unlock()
		rows = append(rows, row)
	})
	return rows
}
