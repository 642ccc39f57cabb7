package backpressure

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

// place is a publisher's place in an account's line, and what it has been granted there.
// Only the publisher's own events touch it, but for waiter, which the account's lock guards.
type place struct {
	waiter   credit.Waiter
	at       *account // nil if it has no place
	activity *activity
	granted  credit.Amount // collected from the waiter
	weight   int           // of the message that it waits with
}

func (p *Publisher) placeFor(acked bool) *place {
	if acked {
		return &p.places[1]
	}
	return &p.places[0]
}

// turnAmong returns the target at which the publisher has been granted room for this message, or nil.
func (p *Publisher) turnAmong(targets []target, acked bool) *account {
	if p.places == nil {
		return nil
	}
	pl := p.placeFor(acked)
	for i := range targets {
		t := &targets[i]
		if t.account != pl.at || t.weight == 0 {
			continue
		}
		if !pl.granted.Covers(t.weight) {
			pl.collect()
		}
		if pl.granted.Covers(t.weight) {
			return pl.at
		}
	}
	return nil
}

func (pl *place) collect() {
	pl.at.mu.Lock()
	defer pl.at.mu.Unlock()
	pl.granted = pl.granted.Plus(pl.waiter.Collect())
}

// use spends a grant on a message. The caller holds the account's lock.
func (pl *place) use(weight int) {
	one := credit.Of(1, weight)
	pl.granted = pl.granted.Minus(one)
	pl.activity.reserved = pl.activity.reserved.Minus(one)
}

// waitAt puts the publisher in a target's line. It keeps its place if it is there already.
func (p *Publisher) waitAt(now time.Duration, t *target, r credit.Request) {
	if p.places == nil {
		p.places = &[2]place{{waiter: credit.Waiter{Wake: p.wake}}, {waiter: credit.Waiter{Wake: p.wake}}}
	}
	a := t.account
	pl := p.placeFor(r.Acked)
	if pl.at != a {
		pl.giveBack(credit.Amount{})
	}
	if p.subscriber != nil {
		p.subscriber.waitsAt.Store(a)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if pl.at != nil { // what it was granted is for the messages before this one, which were lighter
		pl.keepOnly(credit.Amount{})
	}
	act := p.hub.beginActivity(now, a)
	pl.at = a
	pl.activity = act
	pl.weight = t.weight
	if !act.patience.isWaiting(now) {
		a.wakeMembers() // from now on they look often by themselves
	}
	act.patience.noteWaiting(now)

	most := a.limit()
	act.line.MessageBytes = int(max(most.Bytes/most.Messages, 1))
	most.Messages = min(most.Messages, most.Bytes/int64(t.weight))
	r.Size = t.weight
	act.line.Join(&pl.waiter, r, credit.Turn(int(p.weight), most))
	a.dispatch()
}

// keepOnly returns what has been granted beyond an amount. The caller holds the account's lock.
func (pl *place) keepOnly(most credit.Amount) {
	all := pl.granted.Plus(pl.waiter.Collect())
	pl.granted = credit.Amount{}
	if most.Messages > 0 && all.Covers(int(most.Bytes)) {
		pl.granted = most
	}
	pl.activity.reserved = pl.activity.reserved.Minus(all).Plus(pl.granted)
}

// giveBack leaves the line, and keeps at most an amount of what was granted there.
func (pl *place) giveBack(keep credit.Amount) {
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

// Settle ends an event: what the connection was granted and no longer waits with goes back.
// It returns when a held message should be tried again though nobody has woken it, or zero.
func (p *Publisher) Settle(now time.Duration, f limit.FlowState) time.Duration {
	if p.places == nil {
		return 0
	}
	isWaiting := false
	for _, acked := range [2]bool{false, true} {
		pl := p.placeFor(acked)
		switch f.HeldByFor(acked) {
		case limit.Backpressure:
			isWaiting = true
		case limit.SharedWindow: // it keeps its turn for one message, or it could go back and forth between the two
			pl.giveBack(credit.Of(1, pl.weight))
		default:
			pl.giveBack(credit.Amount{})
		}
	}
	switch {
	case p.subscriber == nil:
	case isWaiting:
		return now + cycleStall
	case p.subscriber.waitsAt.Load() != nil:
		p.subscriber.waitsAt.Store(nil)
	}
	return 0
}

// WaitsFor names the subscriber or group that the publisher is in line for, if there is one.
func (p *Publisher) WaitsFor() string {
	if p.places == nil {
		return ""
	}
	for i := range p.places {
		if pl := &p.places[i]; pl.isInLine() {
			return pl.at.name
		}
	}
	return ""
}

func (pl *place) isInLine() bool {
	if pl.at == nil {
		return false
	}
	pl.at.mu.Lock()
	defer pl.at.mu.Unlock()
	return pl.waiter.Waiting()
}
