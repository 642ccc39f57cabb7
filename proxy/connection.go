package proxy

import (
	"context"
	"crypto/sha256"
	"fmt"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/internal/plaintext"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver"
	"github.com/mqtt-sluice/sluice/proxy/internal/ledger"
	"github.com/mqtt-sluice/sluice/proxy/internal/reason"
	"github.com/mqtt-sluice/sluice/proxy/internal/route"
	"github.com/mqtt-sluice/sluice/proxy/internal/session"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/transport"
	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

// connection is one client: the driver's handler, and the session's host.
// Other goroutines reach it through its link.
type connection struct {
	// Fixed from the start.
	server        *Server
	listener      *listener
	link          driver.Link
	source, local netip.AddrPort
	arrived       time.Duration

	// Fixed once the CONNECT is read.
	credentials [sha256.Size]byte
	proven      bool // the credentials include a password or a certificate
	resumes     bool // no Clean Start

	memory   atomic.Int64
	accepted atomic.Bool

	// Touched only during events.
	session  *session.Session
	client   policy.Client
	id       string // the client identifier at the broker
	policy   *policy.Policy
	address  *route.Address
	pass     *shield.Pass
	ticket   uint64
	giveUp   context.CancelFunc // ends the wait for the connect pace
	stopDial context.CancelFunc
	watchers []watcher
}

// watcher is another connection's wait for something to become true of this one.
type watcher struct {
	until func(*session.Session) bool
	done  chan struct{}
}

func newConnection(s *Server, l *listener, client *transport.Client, arrived time.Duration) *connection {
	return &connection{
		server: s, listener: l, source: client.Source, local: client.Local, arrived: arrived, credentials: client.CertSum,
		client: policy.Client{Listener: l.cfg.Name, Source: client.Source.Addr(), CertNames: client.CertNames},
	}
}

// Start implements driver.Handler.
func (c *connection) Start(t *turn.Turn, link driver.Link) {
	s, timeout := c.server, c.listener.cfg.ConnectTimeout
	c.link = link
	c.session = session.New(c, s.commons, s.counters.For(stats.NoPolicy, link.Shard()), c.arrived+timeout, timeout)
	s.roster.add(c)
	c.drain(t)
}

// Receive implements driver.Handler.
func (c *connection) Receive(t *turn.Turn, from turn.Side, data []byte) {
	c.session.Receive(t, from, data)
}

// EOF implements driver.Handler.
func (c *connection) EOF(t *turn.Turn, from turn.Side, err error) { c.session.EOF(t, from, err) }

// WriteFailed implements driver.Handler.
func (c *connection) WriteFailed(t *turn.Turn, to turn.Side, err error) {
	c.session.WriteFailed(t, to, err)
}

// Tick implements driver.Handler.
func (c *connection) Tick(t *turn.Turn) { c.session.Tick(t) }

// Room implements driver.Handler.
func (c *connection) Room(side turn.Side) int { return c.session.Room(side) }

// Settle implements driver.Handler.
func (c *connection) Settle(t *turn.Turn) turn.Wants {
	wants := c.session.Settle(t)
	c.noteMemory()
	if c.session.Closed() {
		c.letGo()
	}
	if len(c.watchers) > 0 {
		c.watchers = slices.DeleteFunc(c.watchers, func(w watcher) bool {
			over := w.until(c.session)
			if over {
				close(w.done)
			}
			return over
		})
	}
	return wants
}

func (c *connection) noteMemory() {
	if held := int64(c.session.Memory()); held != c.memory.Load() {
		c.server.memory.changed(held < c.memory.Swap(held))
	}
}

// letGo returns what others may be waiting for, without waiting for the sockets to linger.
func (c *connection) letGo() {
	if c.stopDial != nil {
		c.stopDial()
	}
	if c.pass != nil {
		c.pass.Close()
	}
	for _, w := range c.watchers {
		close(w.done)
	}
	c.watchers = nil
}

// Panicked implements driver.Handler.
func (c *connection) Panicked(t *turn.Turn, value any, stack []byte) {
	c.server.events.panicked(value, stack, c.identity()...)
	c.session.Abort(t, reason.InternalError, "")
}

// Done implements driver.Handler.
func (c *connection) Done() {
	defer c.server.connections.Done()
	if c.session == nil {
		return
	}
	c.letGo()
	c.session.Release()
	c.noteMemory()
	c.server.memory.forget(c)
	c.server.roster.remove(c)
}

// Identify implements session.Host.
func (c *connection) Identify(hello *codec.Connect, clientID string) session.Settings {
	c.client.Username, c.id = string(hello.Username), clientID
	if len(hello.ClientID) > 0 {
		c.client.ID = clientID
	}
	c.resumes, c.proven = !hello.CleanStart, len(hello.Password) > 0 || c.credentials != [sha256.Size]byte{}
	c.credentials = sha256.Sum256(fmt.Appendf(c.credentials[:], "%q %q %q", c.client.Listener, hello.Username, hello.Password))
	c.server.roster.name(c)
	return c.settings()
}

// settings chooses the connection's policy from the current configuration.
func (c *connection) settings() session.Settings {
	current, u := c.server.setup.Load(), c.listener.upstream
	if same := current.upstreams[u.cfg.Name]; same != nil {
		u = same
	}
	c.policy = current.cfg.Policies.Select(c.client)
	return session.Settings{Policy: c.policy, Upstream: u.cfg, Counters: c.counters()}
}

func (c *connection) counters() *stats.Counters {
	return c.server.counters.For(c.policy.Name, c.link.Shard())
}

func (c *connection) reconfigure(t *turn.Turn) {
	if c.policy == nil || c.session.Closed() {
		return
	}
	settings := c.settings()
	if c.pass != nil {
		c.pass.Repolicy(c.client, c.policy)
	}
	c.session.Reconfigure(t, settings)
}

// Newest implements session.Host.
func (c *connection) Newest() codec.Version { return c.address.Newest() }

// Learn implements session.Host.
func (c *connection) Learn(v codec.Version) { c.address.Learn(v) }

// Accepted implements session.Host.
func (c *connection) Accepted(clientID string) (session.Shared, bool) {
	if !c.pass.Accept(c.address.String(), c.policy.Weight, c.counters(), c.link.Wake) {
		return nil, false
	}
	c.accepted.Store(true)
	if clientID != c.id {
		c.server.roster.rename(c, clientID)
	}
	if c.server.log.IsDebug() {
		c.server.log.Debug("connection accepted", append(c.identity(), "broker", c.address.String())...)
	}
	return c.pass, true
}

// ledger is where the connection's session is remembered, or nil.
func (c *connection) ledger() ledger.Ledger {
	switch c.listener.upstream.cfg.Sessions {
	case config.SessionsLocal:
		return c.server.local
	case config.SessionsShared:
		return c.server.shared
	}
	return nil
}

// Remember implements session.Host.
func (c *connection) Remember(r ledger.Record) {
	switch l, upstream := c.ledger(), c.listener.upstream.cfg.Name; {
	case l == nil:
	case c.ticket == 0:
		c.ticket = l.Open(upstream, c.id, r)
	default:
		l.Update(upstream, c.id, c.ticket, r)
	}
}

// DroppedProperties implements session.Host.
func (c *connection) DroppedProperties(in codec.Type) {
	c.server.events.warn(propertiesDropped, "dropped MQTT 5 properties or options that the broker cannot carry",
		append(c.identity(), "packet", in.String(), "properties", string(c.listener.upstream.cfg.Properties))...)
}

// Starved implements session.Host.
func (c *connection) Starved(accepted bool) { c.server.memory.starve(c, accepted) }

// Stuck implements session.Host.
func (c *connection) Stuck() { signal(c.server.memory.stuck) }

// Ending implements session.Host.
func (c *connection) Ending(r reason.Reason, detail string) {
	if !r.Routine() || c.server.log.IsDebug() {
		c.server.events.closed(r, detail, c.identity()...)
	}
}

// identity names the connection in the log.
func (c *connection) identity() []any {
	who := []any{"listener", c.client.Listener, "source", c.source.String()}
	if c.policy == nil {
		return who
	}
	return append([]any{"client_id", plaintext.Escape(c.id), "policy", c.policy.Name}, who...)
}
