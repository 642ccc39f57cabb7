package proxy

import (
	"time"

	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
	"github.com/mqtt-sluice/sluice/proxy/internal/transport"
)

// connection is one client as its driver sees it. It hands each event to the session,
// and does what has to follow. Other goroutines reach it by posting to its link.
type connection struct {
	// The session's own methods serve as Receive, WriteFailed, Tick and Room. It is nil until Start.
	*session.Session
	host host
}

func newConnection(s *services, a arrival, client *transport.Client) *connection {
	l := a.listener.endpoint
	return &connection{host: host{
		arrived:     a.at,
		place:       &place{Socket: a.place, handshakeMemory: client.Memory},
		services:    s,
		listener:    l,
		source:      client.Source,
		local:       client.Local,
		client:      policy.Client{Listener: l.cfg.Name, Source: client.Source.Addr(), CertNames: client.CertNames},
		certificate: client.Certificate,
	}}
}

// Start implements driver.Handler.
func (c *connection) Start(t *turn.Turn, link driver.Link) {
	s := c.host.services
	timeout := c.host.listener.cfg.ConnectTimeout
	c.Session = session.New(&c.host, s.state, s.counters.For(stats.NoPolicy, link.Shard()), c.host.arrived+timeout, timeout)
	c.host.link = link
	c.host.session = c.Session
	s.registry.add(c)
	c.host.place.OnShed(c.host.shed)
	c.closeIfRevoked(t) // a reload during its handshake did not find it in the registry
	c.drainIfStopping(t)
}

// EOF implements driver.Handler.
func (c *connection) EOF(t *turn.Turn, from turn.Side, err error) {
	if from == turn.Broker {
		c.host.entry.BrokerClosed(t, err)
	} else {
		c.Session.EOF(t, from, err)
	}
}

// Settle implements driver.Handler.
func (c *connection) Settle(t *turn.Turn) turn.Wants {
	wants := c.Session.Settle(t)
	c.host.settle()
	return wants
}

// Panicked implements driver.Handler.
func (c *connection) Panicked(t *turn.Turn, value any, stack []byte) {
	c.host.services.events.panicked(value, stack, c.host.logFields()...)
	c.Abort(t, reason.InternalError, "")
}

// Done implements driver.Handler.
func (c *connection) Done() {
	s := c.host.services
	defer s.connections.Done()
	c.host.leaveLobby()
	if c.Session == nil {
		return
	}
	c.Free()
	c.host.close()
	s.registry.remove(c)
}

// post runs f as an event, and reports false if the connection is over.
func (c *connection) post(f func(*turn.Turn)) bool { return c.host.link.Post(f) }

// reconfigure is the event for a reload.
func (c *connection) reconfigure(t *turn.Turn) {
	c.closeIfRevoked(t)
	if !c.host.registered() || c.Closed() {
		return
	}
	c.Reconfigure(t, c.host.reload())
	if c.host.policy.Deny {
		c.Kick(t, reason.Banned, c.host.explainDenial())
	}
}

func (c *connection) drainIfStopping(t *turn.Turn) {
	s := c.host.services
	if by := s.drainBy.Load(); by != 0 {
		c.Drain(t, time.Duration(by), s.setup.Load().cfg.WillsOnDrain)
	}
}

// describe leaves the row empty for a connection that has sent no CONNECT, is barred or is over.
func (c *connection) describe(now time.Duration, row *stats.Connection) {
	h := &c.host
	if !h.registered() || c.Closed() {
		return
	}
	*row = stats.Connection{
		ClientID: h.entry.ID(),
		Username: h.client.Username,
		Source:   h.source.String(),
		Listener: h.client.Listener,
		Upstream: h.listener.upstream.cfg.Name,
		Policy:   h.policy.Name,
		Since:    h.services.state.Epoch.Add(h.arrived),
	}
	if address := h.entry.Address(); address != nil {
		row.Address = address.String()
	}
	c.Describe(now, row)
}
