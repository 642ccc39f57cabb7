package proxy

import (
	"sync/atomic"
	"time"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/proxy/internal/admission/ban"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

func (v adminView) Bans() []adminapi.Ban {
	bans := []adminapi.Ban{}
	for _, b := range v.s.bans.InForce(time.Now()) {
		bans = append(bans, *b.Describe())
	}
	return bans
}

func (v adminView) Kick(target ban.Target, by string) adminapi.Outcome {
	kicked := v.s.kick(target, reason.Kicked, "by an operator at "+by)
	v.s.log.Warn("kick", "target", target.String(), "by", by, "kicked", kicked)
	return adminapi.Outcome{Kicked: kicked}
}

func (v adminView) Ban(target ban.Target, duration time.Duration, by string) (adminapi.Outcome, error) {
	b, err := v.s.bans.Add(time.Now(), target, duration)
	if err != nil {
		return adminapi.Outcome{}, err
	}
	// A CONNECT is either read after the ban was listed, or before this visit, so none slips between them.
	kicked := v.s.kick(target, reason.Banned, explainBan(b))
	v.s.log.Warn("ban", "target", target.String(), "for", duration, "by", by, "kicked", kicked)
	return adminapi.Outcome{Kicked: kicked, Ban: b.Describe()}, nil
}

func (v adminView) Unban(target ban.Target, by string) (adminapi.Outcome, error) {
	b, err := v.s.bans.Lift(time.Now(), target)
	if err != nil {
		return adminapi.Outcome{}, err
	}
	v.s.log.Warn("unban", "target", target.String(), "by", by)
	return adminapi.Outcome{Ban: b.Describe()}, nil
}

// kick closes the connections that a target fits, and returns how many there were.
func (s *Server) kick(target ban.Target, r reason.Reason, detail string) int {
	var kicked atomic.Int64
	s.registry.visit(func(c *connection, t *turn.Turn) {
		if c.isOpenAndFits(target) {
			c.Kick(t, r, detail)
			kicked.Add(1)
		}
	})
	return int(kicked.Load())
}

// enforceBans closes the connections that fit bans which other replicas have set.
func (s *Server) enforceBans(bans []*ban.Ban) {
	s.registry.visit(func(c *connection, t *turn.Turn) {
		for _, b := range bans {
			if c.isOpenAndFits(b.Target) {
				c.Kick(t, reason.Banned, explainBan(b))
			}
		}
	})
}

// isOpenAndFits knows a client by the identifier that an operator sees, which may be an assigned one.
func (c *connection) isOpenAndFits(target ban.Target) bool {
	if !c.host.registered() || c.Closed() {
		return false
	}
	client := c.host.client
	client.ID = c.host.clientID()
	return target.Fits(client)
}
