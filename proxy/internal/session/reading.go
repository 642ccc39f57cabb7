package session

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/memory"
)

// noteUnsent takes over the driver's count of unsent bytes. A socket that has taken some has made progress.
func (s *Session) noteUnsent(t *turn.Turn) {
	for side := range s.peers {
		p := &s.peers[side]
		if t.Unsent[side] < p.unsent {
			s.flows[side].activeAt = t.Now
		}
		p.unsent = t.Unsent[side]
		p.ownAnswers = int32(min(int(p.ownAnswers), p.outputMemory()))
	}
}

// decideReading says which peers to read.
func (s *Session) decideReading(t *turn.Turn) (read [2]bool) {
	for _, side := range sides {
		p := &s.peers[side]
		if t.HungUp[side] {
			p.hangUp(t.Now)
		}
		expected := s.expectsInput(side)
		read[side] = expected && s.wantsInput(side)
		s.setPaused(t.Now, side, expected && !read[side])
		if p.paused && s.phase.established() && s.atCeiling(side) {
			s.flows[side.Other()].notify(ReadOnEnded)
		}
	}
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

// wantsInput reports whether to read a peer.
func (s *Session) wantsInput(side turn.Side) bool {
	p := &s.peers[side]
	switch {
	case s.phase.handshaking():
		return s.Room(side) > 0
	case p.unparsed != nil:
		return false
	case p.ownAnswers >= socketSlack && !p.hungUp && p.arriving == nil:
		return false // it asks, and does not read the answers
	case side == client && s.tablesOutgrown():
		return false
	case s.flows[side.Other()].requests.memory > readOnSize:
		return false // it asks, and gets no answers
	}
	return !s.full(side) && !s.outgrewAssembly(side)
}

// full reports whether as much of a sender's waits as may.
func (s *Session) full(side turn.Side) bool { return s.exceeds(side, 0) }

// exceeds reports whether at least slack bytes more of a sender's wait than may.
func (s *Session) exceeds(side turn.Side, slack int) bool {
	f := &s.flows[side.Other()]
	waiting := f.buffered()
	if waiting <= slack {
		return false
	}
	if f.dropsQoS0() { // QoS 0 must be read to be dropped, so only the rest and a message beyond the socket's slack count
		waiting = f.queue.qos12.memory + f.tailMemory + max(f.receiver.outputMemory()-socketSlack-2*f.buffer(), 0)
	}
	waiting -= slack
	most := f.buffer()
	if waiting < most || !s.readsOn(side) {
		return waiting >= most
	}
	extra := max(s.server.Memory.Spare(), s.budget.claim.loan(side))
	return waiting >= min(extra, f.readOnCeiling())
}

// Room is how many bytes may be read from a peer now. Memory may have become short since Settle.
func (s *Session) Room(side turn.Side) int {
	pool := s.server.Memory
	switch {
	case side == client && s.phase.holdsClientInput():
		most := min(s.policy.ToBroker.Buffer, pool.UnacceptedShare())
		if s.handshake.authenticating() { // the CONNACK waits for its AUTH
			most = max(most, maxConnect)
		}
		return max(most-len(s.handshake.early), 0)
	case s.phase.handshaking(): // a CONNECT is always read, and the host bounds what they all cost
		p := &s.peers[side]
		return max(p.partialSize()-len(p.partial), memory.Allowance)
	case s.budget.claim.loan(side) > 0:
		return max(pool.ReadSize(), min(socketSlack, s.budget.claim.loan(side)))
	}
	return pool.ReadSize()
}

// hangUpDueAt is when a broker that has closed is taken to be gone though not all of it has been read, or zero.
func (s *Session) hangUpDueAt() time.Duration {
	b := &s.peers[broker]
	if !b.hungUp || !b.paused {
		return 0
	}
	return b.unreadSince + clientFlushTime
}
