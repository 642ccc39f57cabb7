package account

import (
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/policy"
)

const (
	// breakTime is how long nobody must have waited for that to be a break.
	breakTime = time.Second
	// noticeTime is how long publishers wait automatically before that is reported.
	noticeTime = 2 * time.Second
)

// patience says when publishers stop waiting for a subscriber, and when they wait for it again.
type patience struct {
	progressAt   time.Duration // when a message was last finished or passed over, or the lag last rose from zero
	waitingSince time.Duration // when publishers began to wait, without a break since
	waitedAt     time.Duration // when one was last seen waiting
	givenUp      bool
	brokerSilent bool // it was given up for want of an answer to a ping, and not for the subscriber's fault
	noticed      bool // this wait has been reported
}

func (p *patience) isWaiting(now time.Duration) bool {
	return p.waitedAt != 0 && now < p.waitedAt+breakTime
}

func (p *patience) noteWaiting(now time.Duration) {
	if !p.isWaiting(now) {
		p.waitingSince = now
		p.noticed = false
	}
	p.waitedAt = max(p.waitedAt, now)
}

// lastWait is about how long a subscriber that has just failed has cost its publishers.
func (p *patience) lastWait(now time.Duration) time.Duration {
	if !p.isWaiting(now) {
		return 0
	}
	return min(p.waitedAt-p.waitingSince, trialTime+tick)
}

// giveUpAt is when the account will have got nowhere for too long, or zero.
// A subscriber without a block that hangs is too slow long before that, so there it is the broker that is silent.
func (a *Account) giveUpAt() time.Duration {
	act := a.activity
	if act.holding().Messages == 0 || !a.wouldHold() {
		return 0
	}
	if a.hasBlock {
		return act.patience.progressAt + a.settings.Policy.Backpressure.GiveUpAfter
	}
	if act.line.Len() == 0 {
		return 0
	}
	return act.patience.progressAt + policy.DefaultBackpressure().GiveUpAfter
}

// losePatience gives the account up if it is time, and returns what there is to report.
func (a *Account) losePatience(now time.Duration) Event {
	act := a.activity
	p := &act.patience
	auto := a.automatic()
	waited := p.waitedAt - p.waitingSince
	isBraking := auto != nil && act.line.Len() > 0
	var event Event
	switch at := a.giveUpAt(); {
	case at != 0 && at <= now && !act.isBusy() && act.probe.by != nil:
		event = BrokerSilent
	case at != 0 && at <= now && (act.isBusy() || act.line.Len() > 0):
		event = GaveUp
	case at != 0 && at <= now: // it has nothing to finish, the broker has nothing to answer, and nobody waits
		p.progressAt = now
		return none
	case isBraking && waited >= auto.Patience:
		event = Overloaded
	case isBraking && waited >= noticeTime && !p.noticed:
		p.noticed = true
		return Braking
	default:
		return none
	}
	p.givenUp = true
	p.brokerSilent = event == BrokerSilent
	act.renewDebts()
	if a.hasBlock {
		a.settings.Counters.GiveUps.Add(1)
	}
	return event
}

// regainPatience has publishers wait again for an account that was given up, and reports whether it has done so.
// hasMoved says that messages have just come off its lag, and brokerHeard that the broker has delivered or answered.
func (a *Account) regainPatience(now time.Duration, hasMoved, brokerHeard bool) bool {
	act := a.activity
	p := &act.patience
	if !p.givenUp {
		return false
	}
	allMove := !slices.ContainsFunc(act.shares, func(sh *share) bool { return sh.owes > 0 })
	isLevel := act.behind() <= a.baseLimit().Messages/2
	caughtUp := hasMoved && allMove && isLevel
	brokerIsBack := p.brokerSilent && brokerHeard
	if !caughtUp && !brokerIsBack {
		return false
	}
	*p = patience{progressAt: now}
	return true
}
