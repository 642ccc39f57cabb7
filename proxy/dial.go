package proxy

import (
	"context"
	"net"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/ledger"
	"github.com/mqtt-sluice/sluice/proxy/internal/reason"
	"github.com/mqtt-sluice/sluice/proxy/internal/route"
	"github.com/mqtt-sluice/sluice/proxy/internal/session"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield"
	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

const (
	// takeoverWait is how long a CONNECT waits for an earlier connection's flush.
	takeoverWait = 5 * time.Second
	// cancelWait is how long it waits for the broker to take note of a cancelled will.
	cancelWait = 2 * time.Second
)

// Dial implements session.Host. All that may block happens on a goroutine of its own.
func (c *connection) Dial(why session.Dial) {
	ctx, stop := context.WithCancel(context.Background())
	c.stopDial = stop
	if why != session.DialFirst {
		address := c.address
		c.aside(func() { c.redial(ctx, address, why) })
		return
	}
	var patience context.Context
	patience, c.giveUp = context.WithCancel(ctx)
	id, rivals := c.id, c.server.roster.rivals(c)
	applicant := shield.Applicant{Upstream: c.listener.upstream.cfg.Name, Client: c.client, Policy: c.policy, Counters: c.counters()}
	c.aside(func() {
		if c.outwait(ctx, rivals, &applicant.Inherits) && c.queue(patience, applicant) {
			c.dial(ctx, id, rivals)
		}
	})
}

func (c *connection) aside(f func()) {
	c.server.background.Go(func() {
		defer c.server.events.contain(func() { c.refuse(reason.InternalError, "") })
		f()
	})
}

// GaveUp implements session.Host. Without a queue the client is dialled all the same, as it may have only half-closed.
func (c *connection) GaveUp() {
	if c.giveUp != nil && c.listener.upstream.cfg.ConnectsPerSecond > 0 {
		c.giveUp()
	}
}

// outwait waits until a takeover can cut no flush short. The newest rival's seats are inherited, as a takeover adds no
// connection: that under the upstream's cap only by what is surely the same client, as it is used before the broker's verdict.
func (c *connection) outwait(ctx context.Context, rivals []*connection, inherits *shield.Seats) bool {
	if len(rivals) == 0 {
		return true
	}
	ctx, cancel := context.WithTimeout(ctx, takeoverWait)
	defer cancel()
	for i, rival := range rivals {
		flushed := rival.await(ctx, func(t *turn.Turn) bool {
			if i == 0 {
				*inherits = rival.pass.Seats(rival.credentials == c.credentials && (c.proven || !rival.session.Live()))
			}
			rival.session.Rival(t)
			return true
		}, func(s *session.Session) bool { return !s.Flushing() })
		if !flushed {
			c.refuse(reason.StillFlushing, "an earlier connection with this client identifier still has messages for the broker")
			return false
		}
	}
	return true
}

// await runs begin as an event and, if that returns true, waits until the condition holds or the connection ends.
func (c *connection) await(ctx context.Context, begin func(*turn.Turn) bool, until func(*session.Session) bool) bool {
	done := make(chan struct{})
	posted := c.link.Post(func(t *turn.Turn) {
		if begin(t) {
			c.watchers = append(c.watchers, watcher{until, done})
		} else {
			close(done)
		}
	})
	if !posted {
		return true
	}
	select {
	case <-done:
		return true
	case <-ctx.Done():
		return false
	}
}

// queue takes the client through the upstream's connection cap and connect pace.
func (c *connection) queue(ctx context.Context, a shield.Applicant) bool {
	pass, refusal := c.server.shield.Admit(ctx, a)
	if pass == nil {
		c.refuse(refusal, "")
		return false
	}
	if !c.link.Post(func(*turn.Turn) {
		if c.pass = pass; c.policy != a.Policy { // there was a reload meanwhile
			pass.Repolicy(c.client, c.policy)
		}
	}) {
		pass.Close()
		return false
	}
	return true
}

func (c *connection) dial(ctx context.Context, id string, rivals []*connection) {
	u := c.listener.upstream
	var record *ledger.Record
	if l := c.ledger(); l != nil && c.resumes {
		if r, known := l.Load(ctx, u.cfg.Name, id); known {
			record = &r
		}
	}
	conn, address, err := u.pool.Dial(ctx, id, c.source, c.local)
	if err != nil {
		c.refuse(reason.BrokerUnreachable, err.Error())
		return
	}
	c.cancelWills(ctx, rivals)
	c.attach(conn, address, record)
}

// cancelWills ends the delayed wills of this client's earlier connections. It must come before the CONNECT,
// which would make the broker fire them, so the credentials that the broker accepted then stand in for its verdict.
func (c *connection) cancelWills(ctx context.Context, rivals []*connection) {
	for _, rival := range rivals {
		if rival.credentials == c.credentials && ctx.Err() == nil {
			ctx, cancel := context.WithTimeout(ctx, cancelWait)
			rival.await(ctx, func(t *turn.Turn) bool { return rival.session.CancelWill(t, c.proven) }, (*session.Session).Closed)
			cancel()
		}
	}
}

func (c *connection) redial(ctx context.Context, address *route.Address, why session.Dial) {
	if why == session.DialIfLegacy {
		switch modern, err := address.SpeaksV5(ctx); {
		case err != nil:
			c.refuse(reason.BrokerUnreachable, err.Error())
			return
		case modern:
			c.refuse(reason.BrokerClosed, "the broker speaks MQTT 5, and closed on this client's CONNECT")
			return
		}
	}
	conn, err := address.Dial(ctx, c.source, c.local)
	if err != nil {
		c.refuse(reason.BrokerUnreachable, err.Error())
		return
	}
	c.attach(conn, address, nil)
}

func (c *connection) attach(conn net.Conn, address *route.Address, record *ledger.Record) {
	c.link.Attach(conn, func(t *turn.Turn) {
		c.stopDial()
		c.address, c.stopDial, c.giveUp = address, nil, nil
		c.session.Dialled(t, record)
	})
}

func (c *connection) refuse(r reason.Reason, detail string) {
	c.link.Post(func(t *turn.Turn) { c.session.Refuse(t, r, detail) })
}
