package session

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// drain is the order to stop. An open session enters the draining phase for it.
// One that is still in its handshake, or is already closing, goes on in its phase and only keeps the deadline.
type drain struct {
	began    time.Duration
	deadline time.Duration
	wills    bool // wills fire
}

// Drain finishes the exchanges that are under way, takes no new ones, and closes by the given time.
// QoS 0 goes on to the last, as no sender would repeat it.
func (s *Session) Drain(t *turn.Turn, by time.Duration, wills bool) {
	if s.phase == closed || s.drain != nil {
		return
	}
	s.drain = &drain{began: t.Now, deadline: by, wills: wills}
	switch s.phase {
	case awaitConnect, awaitDial:
		if s.sentNothing() {
			s.close(t)
		} else if !s.Standing().HasUndelivered {
			s.refuse(t, reason.Drain, "")
		}
	case open:
		s.enter(draining, 0)
	case flushing:
		if s.legacy.WillDelay() > 0 && !s.env.Peers[broker].ReadClosed() {
			s.applyWillsOnDrain()
		}
	case willDelay:
		s.applyWillsOnDrain()
		s.shutBroker(t)
	}
	s.advance(t)
}

// applyWillsOnDrain keeps the will from firing if the configuration says so, by a DISCONNECT in the client's name.
func (s *Session) applyWillsOnDrain() {
	if !s.drain.wills && s.ending.pendingDisconnect == "" {
		s.ending.pendingDisconnect = peer.NormalDisconnect
	}
}

// advanceDrain tells the client to go once nothing waits for an ack. What it sends until it closes is still read.
func (s *Session) advanceDrain(t *turn.Turn) {
	toClient := &s.flows[client]
	toClient.AwaitPublishers(t.Now)
	if toClient.DelaysDrain() || s.flows[broker].HasUnfinished() {
		return
	}
	holdsFromBefore := toClient.HoldsFrom(s.drain.began)
	clientHasTime := t.Now < s.drain.began+clientFlushTime
	if clientHasTime && (holdsFromBefore || toClient.HasUnfinished()) {
		return
	}
	s.setReason(reason.Drain, "")
	s.sendDisconnect(t, reason.Drain)
	s.applyWillsOnDrain()
	t.End[client] = turn.Shut
	s.enter(awaitClientClose, t.Now+closeTime)
}

func (s *Session) drainTimedOut(t *turn.Turn) {
	if s.phase.handshaking() {
		s.refuseAndCount(t, reason.Drain)
		return
	}
	if s.phase.bothPresent() {
		s.applyWillsOnDrain()
	}
	s.closeWithoutFlush(t, reason.Drain, "drain_timeout ran out")
}

// dueAt is the next moment at which a drain moves on by itself, or zero without one.
func (d *drain) dueAt(now time.Duration) time.Duration {
	if d == nil {
		return 0
	}
	if clientFlushEnds := d.began + clientFlushTime; clientFlushEnds > now {
		return min(clientFlushEnds, d.deadline)
	}
	return d.deadline
}
