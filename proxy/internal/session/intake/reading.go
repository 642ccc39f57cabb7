package intake

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/notice"
)

// Settle ends an event of an established session: it charges the memory, and says which peers to read.
// topics is what the client's filters and aliases cost.
func (in *Intake) Settle(t *turn.Turn, topics int) (read [2]bool) {
	in.account.charge(in.pool(), topics+in.heldMemory(), false)
	in.noteTables(topics)
	in.noteGrowth(t.Now)
	read = in.decideReading(t)
	for range 2 { // a loan may end, and the next begin
		loanChanged := in.settleLoan(t.Now)
		if !loanChanged {
			break
		}
		read = in.decideReading(t)
	}
	return read
}

// SettleOpening ends an event of a session whose handshake costs some memory. A peer is read if it may still send and has room.
func (in *Intake) SettleOpening(t *turn.Turn, handshake int, maySend [2]bool, room func(turn.Side) int) (read [2]bool) {
	in.account.charge(in.pool(), handshake+in.heldMemory(), true)
	for _, side := range turn.Sides {
		in.noteHangUp(t, side)
		read[side] = maySend[side] && room(side) > 0
		in.setPaused(t.Now, side, maySend[side] && !read[side])
	}
	return read
}

// SettleClosed ends an event of a closed session, which reads nothing and needs no loan. topics is as for Settle.
func (in *Intake) SettleClosed(now time.Duration, topics int) {
	in.account.charge(in.pool(), topics+in.heldMemory(), false)
	for _, side := range turn.Sides {
		in.setPaused(now, side, false)
	}
	in.dropLoan()
}

// decideReading says which peers to read.
func (in *Intake) decideReading(t *turn.Turn) (read [2]bool) {
	for _, side := range turn.Sides {
		p := &in.env.Peers[side]
		in.noteHangUp(t, side)
		read[side] = !p.ReadClosed() && in.wantsInput(side)
		in.setPaused(t.Now, side, !p.ReadClosed() && !read[side])
		if p.Paused() && in.atCeiling(side) {
			in.flows[side.Other()].Notify(notice.ReadOnEnded)
		}
	}
	return read
}

func (in *Intake) noteHangUp(t *turn.Turn, side turn.Side) {
	if t.HungUp[side] {
		in.env.Peers[side].HangUp(t.Now)
	}
}

// setPaused keeps the clocks that stand still while a peer is not read.
func (in *Intake) setPaused(now time.Duration, side turn.Side, paused bool) {
	p := &in.env.Peers[side]
	switch {
	case paused == p.Paused():
	case paused:
		p.Pause(now)
	default:
		if side == client && p.PausedAt() < in.backlogUntil {
			in.backlogUntil += now - p.PausedAt()
		}
		p.Resume(now)
	}
}

// wantsInput reports whether to read a peer.
func (in *Intake) wantsInput(side turn.Side) bool {
	p := &in.env.Peers[side]
	f := &in.flows[side.Other()]
	switch {
	case in.inputs[side].unparsed != nil:
		return false
	case p.OwnAnswers() >= maxOwnAnswers && !p.HungUp() && !f.AwaitsTail():
		return false // it asks, and does not read the answers
	case side == client && in.tablesOutgrown:
		return false
	case f.RequestMemory() > maxRequests:
		return false // it asks, and gets no answers
	}
	return !in.full(side) && !in.outgrewAssembly(side)
}

// full reports whether as much of a sender's waits as may.
func (in *Intake) full(side turn.Side) bool { return in.exceeds(side, 0) }

// exceeds reports whether at least slack bytes more of a sender's wait than may.
func (in *Intake) exceeds(side turn.Side, slack int) bool {
	f := &in.flows[side.Other()]
	waiting := f.Buffered()
	if waiting <= slack {
		return false
	}
	if f.DropsQoS0() {
		waiting = f.BufferedBesidesQoS0()
	}
	waiting -= slack
	most := f.Buffer()
	if waiting < most || !in.readsOn(side) {
		return waiting >= most
	}
	extra := max(in.pool().Spare(), in.loan.size(side))
	return waiting >= min(extra, in.readOnCeiling(f))
}

// Room is how many bytes may be read from a peer after the handshake. Memory may have become short since Settle.
func (in *Intake) Room(side turn.Side) int {
	return max(in.pool().ReadSize(), min(loanReadSize, in.loan.size(side)))
}

// HangUpDueAt is when a broker that has closed is taken to be gone though not all of it has been read, or zero.
func (in *Intake) HangUpDueAt() time.Duration {
	b := &in.env.Peers[broker]
	if !b.HungUp() || !b.Paused() {
		return 0
	}
	return b.UnreadSince() + hangUpTime
}
