package account

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/shield/lag"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

// Admits reports whether a message of some weight may pass without waiting here.
//
// One that has just had its turn at another account may overshoot a little, and pass those in line. It gives up that
// turn if it has to wait here, so without this two full accounts could send it back and forth for ever.
func (a *Account) Admits(weight int, hadTurn bool) bool {
	if int64(weight) <= a.room.Load() {
		return true
	}
	return hadTurn && a.admitsAfterTurn()
}

func (a *Account) admitsAfterTurn() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.activity == nil || !a.holds() {
		return true
	}
	most := a.limit().Plus(a.limit().Part(8))
	used := a.activity.used()
	// Grants alone never take an account beyond this, so only a message that has really passed can make it wait again.
	return used.Messages <= 1 || (used.Messages <= most.Messages && used.Bytes <= most.Bytes)
}

// Entry is a message in an account. The zero value is none.
type Entry struct {
	account  *Account
	activity *activity
	ref      lag.Ref
}

// IsNone reports whether the message was only counted.
func (e *Entry) IsNone() bool { return e.account == nil }

// unseen counts what was sent to a client that is away, while there was no memory to say more.
type unseen struct {
	messages    int64
	first, last time.Duration
}

// Company is how an account stands beside the other subscribers of a message.
type Company struct {
	IsOutrun bool // the message does not hold, as one of them is far faster
	IsCrowd  bool // they are so many that the limit has shrunk
}

// Enter adds a message that has gone to the broker. granted is the publisher's place if it has had its turn here, or else nil.
func (a *Account) Enter(now time.Duration, m *lag.Message, granted *Place, company Company) Entry {
	a.mu.Lock()
	defer a.mu.Unlock()
	if granted != nil {
		granted.use(m.Weight)
	}
	isAway := !a.isConnected() && !a.isGroup
	if isAway && a.activity == nil && !a.commons.hasRoom(ActivityCost, false) {
		a.countUnseen(now)
		return Entry{}
	}
	if m.Weight > 0 && a.isObserved() && a.wouldHold() && !a.hasRoom(m.Weight) {
		a.settings.Counters.Observed[limit.Backpressure].Add(1)
	}
	act := a.beginActivity(now)
	if act.log.Full() && a.logMayGrow() {
		act.log.Grow()
		a.charge()
	}
	if m.Weight > 0 && act.holding().Messages == 0 {
		act.patience.progressAt = now
	}
	// Members of a group that connect elsewhere take their part of its messages unseen. Brokers drop only from
	// long queues, so a group's message counts as missed only if it was sent well beyond the limit.
	if a.isGroup && act.behind() <= a.limit().Messages*5/4 {
		m.Excused = true
	}
	act.movedAt = now
	act.company = company
	m.Protected = a.hasBlock
	ref := act.log.Add(now, m)
	if m.Weight > 0 {
		a.dispatch()
	}
	return Entry{account: a, activity: act, ref: ref}
}

func (a *Account) countUnseen(now time.Duration) {
	u := &a.ensureRare().unseen
	if u.messages == 0 {
		u.first = now
	}
	u.last = now
	u.messages++
}

func (a *Account) logMayGrow() bool {
	log := &a.activity.log
	if log.Capacity() < minLog && a.isConnected() {
		return true
	}
	return log.Capacity() < maxLog && a.commons.hasRoom(log.Memory(), a.isConnected())
}

// Answered follows the end of a QoS 1 or 2 message's exchange with the broker.
func (e *Entry) Answered(now time.Duration, outcome lag.Outcome) {
	a := e.account
	if a == nil {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.activity != e.activity {
		return
	}
	a.activity.log.Answered(now, e.ref, outcome)
	if outcome == lag.Refused {
		a.dispatch()
	}
}
