package session

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

// noteUnsent takes over the driver's count of unsent bytes. A socket that has taken some has made progress.
func (s *Session) noteUnsent(t *turn.Turn) {
	for side := range s.peers {
		p := &s.peers[side]
		if t.Unsent[side] < p.unsent {
			s.flows[side].activeAt = t.Now
			s.budget.progressed()
		}
		p.unsent = t.Unsent[side]
		p.ownAnswers = min(p.ownAnswers, p.unsent)
	}
}

// decideReading says which peers to read.
func (s *Session) decideReading(t *turn.Turn) (read [2]bool) {
	var starved, stuck bool
	for _, side := range sides {
		if t.HungUp[side] {
			s.peers[side].hungUp = true
		}
		expected := s.expectsInput(side)
		wanted := expected && s.wantsInput(side)
		read[side] = wanted && s.Room(side) > 0
		if wanted && !read[side] {
			starved = true
			stuck = stuck || s.onlyReadingHelps(side)
		}
		s.setPaused(t.Now, side, expected && !read[side])
	}
	if starved {
		s.host.Starved(!s.phase.handshaking())
	}
	s.budget.setStuck(t.Now, stuck)
	return read
}

// setPaused keeps the clocks that stand still while a peer is not read.
func (s *Session) setPaused(now time.Duration, side turn.Side, paused bool) {
	p := &s.peers[side]
	switch {
	case paused == p.paused:
	case paused:
		p.pause(now)
	default:
		if side == client && p.pausedAt < s.backlogUntil {
			s.backlogUntil += now - p.pausedAt
		}
		p.resume(now)
	}
}

// expectsInput reports whether a peer may still send anything.
func (s *Session) expectsInput(side turn.Side) bool {
	switch {
	case !s.phase.handshaking():
		return !s.peers[side].readClosed
	case side == client:
		return !s.handshake.clientClosed
	}
	return s.phase == awaitConnack || s.phase == awaitRedial
}

// wantsInput reports whether to read a peer, memory allowing.
func (s *Session) wantsInput(side turn.Side) bool {
	p := &s.peers[side]
	switch {
	case side == client && s.phase.holdsClientInput():
		return len(s.handshake.early) < s.policy.ToBroker.Buffer
	case s.phase.handshaking():
		return true
	case p.hungUp:
		return true // what is left is no more than a socket holds, and its close matters
	case p.ownAnswers >= socketSlack:
		return false // it asks, and does not read the answers
	}
	return !s.flows[side.Other()].full() || s.owesAnswer(side)
}

// owesAnswer reports whether the other peer waits for a packet that may lie behind this one's flood.
// To stop reading would then be a deadlock.
func (s *Session) owesAnswer(side turn.Side) bool {
	return s.flows[side].receiverOwes() || s.flows[side.Other()].senderOwes()
}

// onlyReadingHelps reports whether a session that has no memory to read a peer has no other way to free some.
func (s *Session) onlyReadingHelps(side turn.Side) bool {
	if s.phase.handshaking() {
		return false
	}
	nothingToForward := s.flows[side.Other()].queue.count() == 0
	brokerHungUp := side == broker && s.peers[broker].hungUp
	return nothingToForward || brokerHungUp || s.owesAnswer(side)
}
