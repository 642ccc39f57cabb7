package account

import (
	"slices"
	"time"
)

// Configure gives the account its settings. hasBlock says that their backpressure block applies to it.
func (a *Account) Configure(settings Settings, hasBlock bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if act := a.activity; act != nil && hasBlock && !a.hasBlock { // it may have been given up as an overload
		act.patience = patience{progressAt: act.movedAt}
	}
	a.settings = settings
	a.hasBlock = hasBlock
	a.show()
}

// Join adds a connection to a group, or gives a client's account to its newest connection.
func (a *Account) Join(m *Member) Part {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.isGroup {
		a.rare.members = append(a.rare.members, m)
	} else {
		a.holder = m
	}
	a.show()
	return Part{account: a}
}

// Holder is the connection that a single client's account belongs to, or nil.
func (a *Account) Holder() *Member {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.holder
}

// Resume comes before Join for a client's account whose session goes on, and for a group's first member.
// If the broker has lost the session, what it was owed is found to be missed like anything else.
func (a *Account) Resume(now time.Duration) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if u := a.readRare().unseen; u.messages > 0 {
		a.beginActivity(now).log.AddUnlogged(u.first, u.last, u.messages)
		a.rare.unseen = unseen{}
	}
	act := a.activity
	if act == nil {
		return
	}
	if a.holder != nil { // its earlier connection has not noticed yet that it is over
		act.log.Left(now, act.dropShares())
	}
	act.probe.begin(now)
	act.patience = patience{progressAt: now}
	a.beginPace(now)
}

// Clear forgets all that the account is owed, and frees its publishers. Its counts stay.
func (a *Account) Clear() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.rare != nil {
		a.rare.unseen = unseen{}
	}
	a.endActivity()
}

// ExcuseAll says that nothing which has been sent so far is to be counted as missed.
func (a *Account) ExcuseAll(now time.Duration) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.activity != nil {
		a.activity.log.ExcuseAll(now)
	}
}

// Departure is what an account has to say when its client has left.
type Departure struct {
	Missed     int64 // in all
	Unreported int64 // of those
	IsActive   bool  // it still has messages
}

// Leave ends a connection's part. isKept says that the broker keeps a single client's session.
func (pt *Part) Leave(now time.Duration, m *Member, isKept bool) (d Departure) {
	a := pt.account
	a.mu.Lock()
	defer a.mu.Unlock()
	inHand := pt.dropShare()
	*pt = Part{}
	switch {
	case a.isGroup:
		a.loseMember(now, m)
	case a.holder == m:
		d.Unreported = a.loseHolder(now, inHand, isKept)
	}
	a.show()
	d.Missed = a.readRare().missed
	d.IsActive = a.activity != nil
	return d
}

func (a *Account) loseMember(now time.Duration, m *Member) {
	a.rare.members = slices.DeleteFunc(a.rare.members, func(other *Member) bool { return other == m })
	if a.activity != nil && a.isConnected() {
		a.activity.log.ExcuseAll(now) // the broker may have queued any of them for this member
	}
	a.wakeMembers()
}

// loseHolder returns how many missed messages have not been reported.
func (a *Account) loseHolder(now time.Duration, inHand int64, isKept bool) (unreported int64) {
	a.holder = nil
	act := a.activity
	if act == nil {
		return 0
	}
	a.waitedInVain(now)
	act.log.Left(now, inHand)
	a.takeCounts(now)
	unreported = act.unreported
	act.unreported = 0
	act.patience = patience{}
	switch {
	case !isKept || (act.log.Empty() && !act.log.Remembers()):
		a.endActivity()
	case !a.commons.hasRoom(0, false):
		act.log.Shrink()
		a.charge()
	}
	return unreported
}
