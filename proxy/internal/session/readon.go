package session

import (
	"fmt"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// A sender whose buffer is full is not read. But an ack that it owes then lies behind its flood, and if the flood waits for
// that ack, nothing moves. So such a sender is read on: as far as memory is spare, or with a loan if nothing else helps, and
// never beyond a ceiling.

// readOnSize is how far beyond its buffer a sender is read on.
const readOnSize = 12 << 20

// readOnCeiling is the most that the flow may hold while its sender is read on.
func (f *flow) readOnCeiling() int {
	largest := max(f.env.server.Memory.LargestLoan(), f.limits.Buffer)
	ceiling := min(f.limits.Buffer+readOnSize, largest)
	// A few very large messages are no flood: a sender may have that many in flight before its first PUBREL.
	fewAndLarge := f.buffered() >= ceiling && f.queue.count() <= f.env.policy.ReceiveMaximum
	if fewAndLarge && f.awaitsOnlyPubrel() {
		return largest
	}
	return ceiling
}

// readsOn reports whether there is a reason to read a sender beyond its buffer.
func (s *Session) readsOn(side turn.Side) bool {
	if s.peers[side].hungUp {
		return true // what is left is no more than a socket holds, and its close matters
	}
	// Its answers would only queue behind the same flood for a receiver that is not reading, as they do without sluice.
	// That is different once messages wait for those answers.
	f := &s.flows[side.Other()]
	if f.awaitsSocket() && !s.flows[side].heldBy.WaitsForCredit() {
		return false
	}
	return s.owesAnswer(side)
}

// owesAnswer reports whether the other peer waits for a packet that may lie behind this one's flood.
func (s *Session) owesAnswer(side turn.Side) bool {
	return s.flows[side].receiverOwes() || s.flows[side.Other()].senderOwes()
}

// awaitsSocket reports whether nothing but the receiver's socket holds the flow up.
func (f *flow) awaitsSocket() bool { return f.heldBy == limit.None || f.heldBy == limit.SlowReader }

// awaitsOwnCredit reports whether the flow is held up by its own connection's exchanges.
func (f *flow) awaitsOwnCredit() bool {
	return f.heldBy == limit.Window || f.heldBy == limit.Identifier
}

// awaitsOnlyPubrel reports whether the flow is held up by credit that only its sender's PUBRELs can return.
func (f *flow) awaitsOnlyPubrel() bool {
	return f.awaitsOwnCredit() && f.senderOwes() && f.flights.oldest() == nil
}

// blockEachOther reports whether neither peer is read, and each waits for the other.
func (s *Session) blockEachOther() bool {
	for _, side := range sides {
		if !s.peers[side].paused || s.flows[side].heldBy.ImposedBySluice() {
			return false
		}
	}
	return true
}

// onlyReadingHelpsAt is from when a sender with a full buffer is taken to be stuck until more of it is read, or zero.
func (s *Session) onlyReadingHelpsAt(side turn.Side) time.Duration {
	f := &s.flows[side.Other()]
	// A client may put off its acks until its own message is acknowledged, and may be the subscriber that it waits for.
	mayAwaitAnswer := f.heldBy == limit.Backpressure || (f.to == client && f.awaitsOwnCredit())
	switch {
	case !f.sender.paused || !s.owesAnswer(side):
		return 0
	case f.awaitsOnlyPubrel():
		return atOnce(f.activeAt)
	case mayAwaitAnswer || s.blockEachOther():
		return f.activeAt + stuckTime
	}
	return 0
}

// deadlockedAt is when a sender that has been read on to its ceiling is known to be stuck for good, or zero.
func (s *Session) deadlockedAt(side turn.Side) time.Duration {
	f := &s.flows[side.Other()]
	switch {
	case !s.atCeiling(side):
		return 0
	case f.awaitsOnlyPubrel():
		return max(f.activeAt, f.sender.pausedAt) + stuckTime
	case s.blockEachOther() && !s.budget.claim.awaitsLoan():
		return max(f.activeAt, s.flows[side].activeAt, f.sender.pausedAt) + s.flushTimeout()
	}
	return 0
}

func (s *Session) atCeiling(side turn.Side) bool {
	f := &s.flows[side.Other()]
	if !f.sender.paused || f.buffered() < f.readOnCeiling() {
		return false
	}
	return s.owesAnswer(side) && s.readsOn(side)
}

// readOnDueAt is the next moment at which a sender that is not read needs a loan or is given up, or zero.
func (s *Session) readOnDueAt(now time.Duration, side turn.Side) time.Duration {
	if !s.peers[side].paused {
		return 0
	}
	if at := s.onlyReadingHelpsAt(side); at > now {
		return at
	}
	return s.deadlockedAt(side)
}

func (s *Session) onDeadlock(t *turn.Turn, side turn.Side) {
	const detail = "an ack of the %v's lies behind more than %d bytes of its messages, which wait for it: raise to_%v.buffer"
	s.closeWithoutFlush(t, reason.MemoryLimit, fmt.Sprintf(detail, side, s.flows[side.Other()].readOnCeiling(), side.Other()))
}
