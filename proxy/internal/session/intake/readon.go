package intake

import (
	"cmp"
	"fmt"
	"time"

	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

// A sender whose buffer is full is not read. But an ack that it owes then lies behind its flood, and if the flood waits for
// that ack, nothing moves. So such a sender is read on: as far as memory is spare, or with a loan if nothing else helps, and
// never beyond a ceiling.

// readOnCeiling is the most that a flow may hold while its sender is read on.
func (in *Intake) readOnCeiling(f *flow.Flow) int {
	largest := max(in.pool().LargestLoan(), f.BufferSetting())
	ceiling := min(f.BufferSetting()+readOnSize, largest)
	// A few very large messages are no flood: a sender may have that many in flight before its first PUBREL.
	fewAndLarge := f.Buffered() >= ceiling && f.Held() <= cmp.Or(in.env.Policy.ReceiveMaximum, policy.DefaultReceiveMaximum)
	if fewAndLarge && f.AwaitsOnlyPubrel() {
		return largest
	}
	return ceiling
}

// readsOn reports whether there is a reason to read a sender beyond its buffer.
func (in *Intake) readsOn(side turn.Side) bool {
	if in.env.Peers[side].HungUp() {
		return true // what is left is no more than a socket holds, and its close matters
	}
	// Its answers would only queue behind the same flood for a receiver that is not reading, as they do without sluice.
	// That is different once messages wait for those answers.
	f := &in.flows[side.Other()]
	if f.AwaitsSocket() && !in.flows[side].HeldBy().WaitsForCredit() {
		return false
	}
	return in.owesAnswer(side)
}

// owesAnswer reports whether the other peer waits for a packet that may lie behind this one's flood.
func (in *Intake) owesAnswer(side turn.Side) bool {
	return in.flows[side].ReceiverOwes() || in.flows[side.Other()].SenderOwes()
}

// blockEachOther reports whether neither peer is read, and each waits for the other.
func (in *Intake) blockEachOther() bool {
	for _, side := range turn.Sides {
		if !in.env.Peers[side].Paused() || in.flows[side].HeldBy().ImposedBySluice() {
			return false
		}
	}
	return true
}

// onlyReadingHelpsAt is from when a sender with a full buffer is taken to be stuck until more of it is read, or zero.
func (in *Intake) onlyReadingHelpsAt(side turn.Side) time.Duration {
	f := &in.flows[side.Other()]
	// A client may put off its acks until its own message is acknowledged, and may be the subscriber that it waits for.
	mayAwaitAnswer := f.HeldBy() == limit.Backpressure || (side == broker && f.AwaitsOwnCredit())
	switch {
	case !f.Sender().Paused() || !in.owesAnswer(side):
		return 0
	case f.AwaitsOnlyPubrel():
		return turn.AtOnce(f.ActiveAt())
	case mayAwaitAnswer || in.blockEachOther():
		return f.ActiveAt() + stuckTime
	}
	return 0
}

// DeadlockedAt is when a sender that has been read on to its ceiling is known to be stuck for good, or zero.
func (in *Intake) DeadlockedAt(side turn.Side) time.Duration {
	f := &in.flows[side.Other()]
	switch {
	case !in.atCeiling(side):
		return 0
	case f.AwaitsOnlyPubrel():
		return max(f.ActiveAt(), f.Sender().PausedAt()) + stuckTime
	case in.blockEachOther() && !in.loan.awaited():
		return max(f.ActiveAt(), in.flows[side].ActiveAt(), f.Sender().PausedAt()) + in.env.FlushTimeout()
	}
	return 0
}

func (in *Intake) atCeiling(side turn.Side) bool {
	f := &in.flows[side.Other()]
	if !f.Sender().Paused() || f.Buffered() < in.readOnCeiling(f) {
		return false
	}
	return in.owesAnswer(side) && in.readsOn(side)
}

// readOnDueAt is the next moment at which a sender that is not read needs a loan or is given up, or zero.
func (in *Intake) readOnDueAt(now time.Duration, side turn.Side) time.Duration {
	if at := in.onlyReadingHelpsAt(side); at > now {
		return at
	}
	return in.DeadlockedAt(side)
}

// ExplainDeadlock says why a sender has been given up at DeadlockedAt.
func (in *Intake) ExplainDeadlock(side turn.Side) string {
	const detail = "an ack of the %v's lies behind more than %d bytes of its messages, which wait for it: raise to_%v.buffer"
	return fmt.Sprintf(detail, side, in.readOnCeiling(&in.flows[side.Other()]), side.Other())
}
