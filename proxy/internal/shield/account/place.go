package account

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
)

// Place is a publisher's place in an account's line, and what it has been granted there.
// Its methods are called one at a time. The account's lock guards its waiter.
type Place struct {
	waiter   credit.Waiter
	at       *Account // nil if it has no place
	activity *activity
	granted  credit.Amount // collected from the waiter
	weight   int           // of the message that it waits with
}

// NewPlace returns a place in no line. wake, which must not block, is called when its message should be tried again.
func NewPlace(wake func()) Place { return Place{waiter: credit.Waiter{Wake: wake}} }

// At is the account where it is in line or has been granted room, or nil.
func (pl *Place) At() *Account { return pl.at }

// HasTurn reports whether it has been granted room there for a message of some weight.
func (pl *Place) HasTurn(weight int) bool {
	if !pl.granted.Covers(weight) {
		pl.at.mu.Lock()
		defer pl.at.mu.Unlock()
		pl.granted = pl.granted.Plus(pl.waiter.Collect())
	}
	return pl.granted.Covers(weight)
}

// use spends a grant on a message.
func (pl *Place) use(weight int) {
	one := credit.Of(1, weight)
	pl.granted = pl.granted.Minus(one)
	pl.activity.reserved = pl.activity.reserved.Minus(one)
}

// Wait joins an account's line, or keeps the place there. The request's size is its message's weight.
// turnWeight is the length of its backlog's turns, relative to others.
func (pl *Place) Wait(now time.Duration, a *Account, r credit.Request, turnWeight int) {
	if pl.at != a {
		pl.Leave()
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if pl.at != nil { // what it was granted is for the messages before this one, which were lighter
		pl.keepOnly(credit.Amount{})
	}
	act := a.beginActivity(now)
	pl.at = a
	pl.activity = act
	pl.weight = r.Size
	if !act.patience.isWaiting(now) {
		a.wakeMembers() // from now on they look often by themselves
	}
	act.patience.noteWaiting(now)

	most := a.limit()
	act.line.MessageBytes = int(max(most.Bytes/most.Messages, 1))
	most.Messages = min(most.Messages, most.Bytes/int64(r.Size))
	act.line.Join(&pl.waiter, r, credit.Turn(turnWeight, most))
	a.dispatch()
}

// keepOnly returns what has been granted beyond an amount.
func (pl *Place) keepOnly(most credit.Amount) {
	all := pl.granted.Plus(pl.waiter.Collect())
	pl.granted = credit.Amount{}
	if most.Messages > 0 && all.Covers(int(most.Bytes)) {
		pl.granted = most
	}
	pl.activity.reserved = pl.activity.reserved.Minus(all).Plus(pl.granted)
}

// Leave gives up the place in line, and all that was granted there.
func (pl *Place) Leave() { pl.leaveWith(credit.Amount{}) }

// LeaveWithTurn is Leave, but keeps what was granted for one message.
func (pl *Place) LeaveWithTurn() { pl.leaveWith(credit.Of(1, pl.weight)) }

func (pl *Place) leaveWith(keep credit.Amount) {
	a := pl.at
	if a == nil {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	pl.activity.line.Leave(&pl.waiter)
	pl.keepOnly(keep)
	if pl.granted.Messages == 0 {
		pl.at = nil
		pl.activity = nil
	}
	a.dispatch()
}

// IsInLine reports whether it is still waiting.
func (pl *Place) IsInLine() bool {
	if pl.at == nil {
		return false
	}
	pl.at.mu.Lock()
	defer pl.at.mu.Unlock()
	return pl.waiter.Waiting()
}
