package account

import (
	"iter"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/lag"
)

// Part is one connection's part in an account. Only that connection's events use it. The zero value is in no account.
type Part struct {
	account *Account
	share   *share // nil while the account is idle
}

// Account is nil once the connection has left it.
func (pt *Part) Account() *Account { return pt.account }

// IsActive reports whether the account has, or has lately had, any messages.
func (pt *Part) IsActive() bool { return pt.account != nil && pt.account.isActive.Load() }

// Claim moves a delivery from the account's log into the connection's hands, if find finds it there. It returns its weight.
func (pt *Part) Claim(now time.Duration, find func(*lag.Log) (lag.Delivery, bool)) (weight int, found bool) {
	pt.account.mu.Lock()
	defer pt.account.mu.Unlock()
	act := pt.account.activity
	if act == nil {
		return 0, false
	}
	d, found := find(&act.log)
	if !found {
		return 0, false
	}
	sh := pt.currentShare()
	sh.arrived = true
	sh.inHand++
	act.inHand.add(d.SentAt)
	if d.Weight > 0 {
		one := credit.Of(1, d.Weight)
		sh.unfinished = sh.unfinished.Plus(one)
		act.unfinished = act.unfinished.Plus(one)
	}
	act.distance.delivered(now - d.SentAt)
	act.probe.delivered(now)
	act.movedAt = now
	return d.Weight, true
}

// Handled notes claimed deliveries that have left the connection's hands, and how many of them the client got.
// Like Finished, it takes effect at Settle.
func (pt *Part) Handled(messages, delivered int64) {
	if sh := pt.share; sh != nil {
		sh.handled += messages
		sh.delivered += delivered
	}
}

// Finished notes claimed deliveries that hold publishers back no more.
func (pt *Part) Finished(holding credit.Amount) {
	if sh := pt.share; sh != nil {
		sh.finished = sh.finished.Plus(holding)
	}
}

// CountDelivered counts deliveries that were due in no account.
func (pt *Part) CountDelivered(messages int64) { pt.account.delivered.Add(messages) }

// Progress is how far a connection has got, on any topic, at the end of an event.
type Progress struct {
	Done Work
	// HasOthers says that a delivery has come in this event that was due in no account.
	HasOthers bool
	// Unacked is the deliveries that await the client's ack. Busy says that it has any to acknowledge or to read.
	Unacked int
	Busy    bool

	PingsSent, PingsAnswered int64
	// PingTook is how long a ping has taken that was answered in this event, or zero.
	PingTook time.Duration
	// HasUnpingedAcks says that acks await proof, for which no ping has been sent.
	HasUnpingedAcks bool
}

// Outcome is what an event has led to in one account.
type Outcome struct {
	// Deadline is when Settle must be called again at the latest, or zero.
	Deadline  time.Duration
	WantsPing bool
	// Missed goes with the event of that name: how many there are since its last report.
	Missed int64
	events uint16
}

func (o *Outcome) report(e Event) {
	if e != none {
		o.events |= 1 << e
	}
}

// Events yields what there is to report.
func (o *Outcome) Events() iter.Seq[Event] {
	return func(yield func(Event) bool) {
		for e := none; o.events>>e != 0; e++ {
			if o.events&(1<<e) != 0 && !yield(e) {
				return
			}
		}
	}
}

// Settle ends an event of the connection's.
func (pt *Part) Settle(now time.Duration, p *Progress) Outcome {
	if !pt.IsActive() {
		pt.share = nil
		return Outcome{}
	}
	pt.account.mu.Lock()
	defer pt.account.mu.Unlock()
	if pt.account.activity == nil {
		pt.share = nil
		return Outcome{}
	}
	return pt.settle(now, p)
}
