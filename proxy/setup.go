package proxy

import (
	"context"
	"errors"
	"fmt"
	"net"
	"reflect"
	"strings"

	"github.com/hashicorp/go-hclog"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/rawconn"
	"github.com/mqtt-sluice/sluice/proxy/internal/route"
	"github.com/mqtt-sluice/sluice/proxy/internal/transport"
)

// setup is one configuration, made ready for use. A reload replaces it as a whole.
type setup struct {
	cfg        *config.Config
	listeners  map[string]*listener // by portKey
	upstreams  map[string]*upstream
	admin      *adminPort
	stopChecks context.CancelFunc
}

type upstream struct {
	cfg     *config.Upstream
	brokers *route.Brokers
}

// portKey says which listeners of two configurations are the same socket.
func portKey(l *config.Listener) string {
	if strings.HasSuffix(l.Address, ":0") {
		return l.Address + " " + l.Name
	}
	return l.Address
}

// prepare does everything that can fail, and changes nothing that old is using.
func (s *Server) prepare(cfg *config.Config, old *setup) (next *setup, err error) {
	next = &setup{cfg: cfg, listeners: map[string]*listener{}, upstreams: map[string]*upstream{}}
	err = errors.Join(s.prepareUpstreams(next, old), s.prepareAdmin(next, old), prepareListeners(next, old))
	if err != nil {
		next.closePorts(old)
		return nil, err
	}
	next.announceListeners()
	return next, nil
}

// announceListeners tells each upstream where sluice listens, so that it can recognise a loop.
func (st *setup) announceListeners() {
	var listeners []route.Listener
	for _, l := range st.listeners {
		bound := l.port.Addr().(*net.TCPAddr).AddrPort()
		listeners = append(listeners, route.Listener{Bound: bound, Upstream: l.upstream.brokers})
	}
	for _, u := range st.upstreams {
		u.brokers.SetListeners(listeners)
	}
}

func (s *Server) prepareUpstreams(next, old *setup) error {
	for i := range next.cfg.Upstreams {
		cfg := &next.cfg.Upstreams[i]
		var before *route.Brokers
		if u := old.upstreams[cfg.Name]; u != nil {
			before = u.brokers
		}
		brokers, err := route.New(*cfg, before, s.log)
		if err != nil {
			return fmt.Errorf("upstream %q: %w", cfg.Name, err)
		}
		next.upstreams[cfg.Name] = &upstream{cfg, brokers}
	}
	return nil
}

func prepareListeners(next, old *setup) error {
	for i := range next.cfg.Listeners {
		l := &listener{endpoint: &endpoint{cfg: &next.cfg.Listeners[i]}}
		l.upstream = next.upstreams[l.cfg.Upstream]
		if err := l.prepare(old); err != nil {
			return fmt.Errorf("listener %q: %w", l.cfg.Name, err)
		}
		next.listeners[portKey(l.cfg)] = l
	}
	return nil
}

// prepare gives a listener its handshakes, and the socket that it had in old or else a new one.
func (l *listener) prepare(old *setup) (err error) {
	l.acceptor, err = transport.NewAcceptor(*l.cfg)
	if err != nil {
		return err
	}
	if before := old.listeners[portKey(l.cfg)]; before != nil {
		l.port = before.port
		return nil
	}
	l.port, err = old.listen(l.cfg.Address)
	return err
}

// listen binds a new socket beside those of the setup.
func (st *setup) listen(address string) (net.Listener, error) {
	// Go's default is a TCP probe after 15 s, which would cut off a client that sleeps inside its MQTT keep-alive.
	port, err := rawconn.Listen(address)
	if err == nil {
		return port, nil
	}
	_, number, _ := net.SplitHostPort(address)
	own := func(l net.Listener) bool { return strings.HasSuffix(l.Addr().String(), ":"+number) }
	taken := st.admin != nil && own(st.admin.port)
	for _, l := range st.listeners {
		taken = taken || own(l.port)
	}
	if taken {
		err = fmt.Errorf("%w: sluice itself has port %s under another address, and to change that needs a restart", err, number)
	}
	return nil, err
}

// closePorts closes the sockets that keep does not share.
func (st *setup) closePorts(keep *setup) {
	for key, l := range st.listeners {
		if keep.listeners[key] == nil {
			_ = l.port.Close()
		}
	}
	if st.admin != nil && st.admin != keep.admin {
		st.admin.close()
	}
}

// start begins to serve what next has and old had not.
func (s *Server) start(next, old *setup) {
	var checks context.Context
	checks, next.stopChecks = context.WithCancel(s.running)
	for _, u := range next.upstreams {
		s.background.Go(func() { u.brokers.Run(checks, brokerConnections{&s.registry}) })
	}
	for _, l := range next.listeners {
		s.background.Go(func() { s.warnWhenRevocationsExpire(checks, l) })
	}
	if next.admin != nil && next.admin != old.admin {
		s.background.Go(func() { next.admin.serve(s.log) })
		s.log.Info("admin listening", "address", next.admin.port.Addr().String())
	}
	for i := range next.cfg.Listeners {
		key := portKey(&next.cfg.Listeners[i])
		if l := next.listeners[key]; old.listeners[key] == nil {
			s.accepting.Go(func() { s.accept(l.port, key) })
			s.log.Info("listening", "listener", l.cfg.Name, "address", l.port.Addr().String(),
				"upstream", strings.Join(l.upstream.cfg.Addresses, ","))
		}
	}
}

// Reload applies the configuration that load returns. If that fails, in load or here, the last good
// configuration stays whole, and the failure is logged, counted and returned.
func (s *Server) Reload(load func() (*config.Config, error)) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	cfg, err := load()
	if err == nil {
		err = s.apply(cfg)
	}
	s.stale.Store(err != nil)
	if err != nil {
		s.reloadFailures.Add(1)
		s.log.Error("reload failed", "error", err.Error())
		return err
	}
	s.reloads.Add(1)
	s.log.Info("reloaded")
	return nil
}

func (s *Server) apply(cfg *config.Config) error {
	old := s.setup.Load()
	switch {
	case s.drainBy.Load() != 0:
		return errors.New("sluice is draining")
	case !reflect.DeepEqual(cfg.Cluster, old.cfg.Cluster):
		return errors.New("a change to the cluster block needs a restart")
	case cfg.Log.Format != old.cfg.Log.Format:
		return errors.New("a change of log format needs a restart")
	}
	next, err := s.prepare(cfg, old)
	if err != nil {
		return err
	}
	s.shield.Configure(cfg)
	s.state.Memory.SetLimit(cfg.MemoryLimit)
	s.setup.Store(next)
	old.closePorts(next)
	if s.running != nil {
		old.stopChecks()
		s.start(next, old)
	}
	if cfg.Log.Level != old.cfg.Log.Level {
		s.log.SetLevel(hclog.LevelFromString(cfg.Log.Level))
	}
	for _, c := range s.registry.all() {
		c.post(c.reconfigure)
	}
	return nil
}
