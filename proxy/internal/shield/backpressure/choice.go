package backpressure

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/shield/account"
)

const (
	// slowestPart says that a subscriber is waited for if it has at least one part in so many of the fastest one's speed.
	slowestPart = 4
	// The limits of a message's subscribers add up to about crowdLimit messages, but none is under leastLimit.
	crowdLimit = 4000
	leastLimit = 16
)

// target is an account that a message is due in.
type target struct {
	account *account.Account
	stance  account.Stance
	// weight is what the message counts as there, in bytes, or zero if it is to hold nobody back.
	weight    int
	isGranted bool // the subscriber is really subscribed, and not only listed in its block's topics
	isListed  bool
	isKept    bool // the broker would keep the message while the subscriber is away
	company   account.Company
}

// chooseTargets finds the accounts that a message is due in, and decides in which of them it holds.
// The result is valid while the shard's lock is held.
func (p *Publisher) chooseTargets(now time.Duration, s *shard, m *Message, size int) []target {
	s.targets = p.gather(s.targets[:0], p.hub.match(s, m.Topic), m.QoS)
	var fastest uint32
	for i := range s.targets {
		fastest = max(fastest, s.targets[i].account.Speed())
	}
	crowd := 0
	for i := range s.targets {
		t := &s.targets[i]
		if p.hub.holdsAt(now, t, fastest) {
			t.weight = size
			crowd++
		}
	}
	// A crowd's limit is made smaller by making its messages heavier. A subscriber that also gets
	// messages of its own then keeps its whole limit for those.
	if most := account.AutomaticLimit(); crowd*int(most.Messages) > crowdLimit {
		least := min(most.Bytes/crowdLimit*int64(crowd), most.Bytes/leastLimit)
		for i := range s.targets {
			if t := &s.targets[i]; t.weight > 0 && t.stance.Has(account.IsAutomatic) {
				t.weight = max(t.weight, int(least))
				t.company.IsCrowd = true
			}
		}
	}
	return s.targets
}

// gather makes one target of each account's matching subscriptions. A broker may send a copy for each, but need not.
func (p *Publisher) gather(targets []target, matches []*subscription, qos byte) []target {
	for _, sub := range matches {
		a := &sub.record.Account
		isOwn := p.subscriber != nil && p.subscriber.own == sub.record
		isKept := qos > 0 && sub.QoS > 0 && sub.isGranted
		s := a.Stance()
		if (sub.NoLocal && isOwn) || (s.Has(account.IsAway) && !isKept) {
			continue
		}
		if len(targets) == 0 || targets[len(targets)-1].account != a {
			targets = append(targets, target{account: a, stance: s})
		}
		t := &targets[len(targets)-1]
		t.isGranted = t.isGranted || sub.isGranted
		t.isListed = t.isListed || sub.isListed
		t.isKept = t.isKept || isKept
	}
	return targets
}

// noteIfAlone tells the target that a message waits for, if it is keeping another idle. A crowd is too many to ask.
func noteIfAlone(now time.Duration, waitedFor *target, targets []target) {
	if !waitedFor.stance.Has(account.IsAutomatic) || waitedFor.company.IsCrowd {
		return
	}
	for i := range targets {
		if t := &targets[i]; t != waitedFor && t.weight > 0 && t.account.HasRunDry() {
			waitedFor.account.NoteAlone(now)
			return
		}
	}
}

// holdsAt reports whether a message is to hold publishers back until a target has finished it.
func (h *Hub) holdsAt(now time.Duration, t *target, fastest uint32) bool {
	switch {
	case t.stance.Has(account.IsProtected):
		return t.isListed || !t.stance.Has(account.OnlyListed)
	case t.stance.Has(account.IsStranger):
		return !h.commons.DistrustsStrangers(now)
	case t.stance.Has(account.IsJudged):
		t.company.IsOutrun = t.account.Speed()*slowestPart < fastest
		return !t.company.IsOutrun
	}
	return t.stance.Has(account.IsAutomatic)
}
