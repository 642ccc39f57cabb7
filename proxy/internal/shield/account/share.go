package account

import (
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
)

// reportPause is the least time between two reports of one account's loss.
const reportPause = time.Minute

// share is one connection's part in an account's activity.
type share struct {
	activity *activity

	// What the present event has done. Only the connection's own events touch these.
	handled   int64         // deliveries that have left its hands
	delivered int64         // those of them that the client got
	finished  credit.Amount // holding deliveries that hold no more
	arrived   bool

	// Under the account's lock.
	inHand     int64
	unfinished credit.Amount
	unacked    int32 // deliveries of any topic that await the client's ack
	owes       int32 // what it must finish before the broker can be taken to have been free to deliver
	isBusy     bool
}

func (sh *share) renewDebt() {
	sh.owes = min(sh.unacked, roundAcks)
	if sh.isBusy {
		sh.owes = max(sh.owes, 1)
	}
}

// currentShare returns the connection's share in the account's activity, and makes one if there is none.
func (pt *Part) currentShare() *share {
	act := pt.account.activity
	if pt.share == nil || pt.share.activity != act {
		pt.share = &share{activity: act}
		act.shares = append(act.shares, pt.share)
	}
	return pt.share
}

// dropShare takes a connection out of an account's activity, and returns how many deliveries it had not finished.
func (pt *Part) dropShare() (inHand int64) {
	sh := pt.share
	act := pt.account.activity
	pt.share = nil
	if sh == nil || act == nil || sh.activity != act {
		return 0
	}
	act.shares = slices.DeleteFunc(act.shares, func(other *share) bool { return other == sh })
	act.unfinished = act.unfinished.Minus(sh.unfinished)
	act.inHand.finish(sh.inHand)
	if act.probe.by == sh {
		act.probe.by = nil
	}
	pt.account.delivered.Add(sh.delivered)
	return max(sh.inHand-sh.handled, 0)
}

// settle applies what an event has done to an active account, and moves that account's timers on.
func (pt *Part) settle(now time.Duration, p *Progress) (o Outcome) {
	a := pt.account
	act := a.activity
	sh := pt.currentShare()
	if act.line.Len() > 0 {
		act.patience.noteWaiting(now)
	}
	lapsed := a.measure(now, p.Done)
	if lapsed && a.automatic() != nil && act.line.Len() > 0 {
		o.report(TooSlow)
	}
	hasMoved := sh.finished.Messages > 0 || (sh.handled > 0 && sh.unfinished.Messages == 0)
	brokerHeard := sh.arrived
	sh.apply(now, p)
	a.delivered.Add(sh.delivered)
	sh.delivered = 0

	if act.probe.by == sh && p.PingsAnswered >= act.probe.number {
		ranDry := a.endProbe(now)
		hasMoved = hasMoved || ranDry
		brokerHeard = true
	}
	act.advanceRound(now)
	if at := act.log.ReviewAt(); at != 0 && at <= now {
		act.log.Review(now)
	}
	act.log.Forget(now)
	found := a.takeCounts(now)
	if found > 0 && !act.reportedFound {
		act.reportedFound = true
		o.report(Found)
	}
	a.shrinkLog()
	if act.unreported > 0 && now >= act.nextReportAt() {
		o.report(Missed)
		o.Missed = act.unreported
		act.unreported = 0
		act.reportedAt = now
		act.reportedFound = false
	}

	caughtUp := a.regainPatience(now, hasMoved, brokerHeard)
	if caughtUp {
		o.report(CaughtUp)
	}
	o.report(a.losePatience(now))
	if a.verdict == stranger && !a.hasBlock && a.commons.DistrustsStrangers(now) {
		act.line.WakeAll()
	}
	a.show()
	if at := act.restsAt(); at != 0 && at <= now {
		a.endActivity()
		pt.share = nil
		return o
	}
	o.WantsPing = a.wantsPing(now, sh, p)
	o.Deadline = a.deadline(now)
	return o
}

// apply takes what the connection has finished off the lag.
func (sh *share) apply(now time.Duration, p *Progress) {
	act := sh.activity
	handled := min(sh.handled, sh.inHand)
	sh.inHand -= handled
	act.inHand.finish(handled)
	rest := minusToZero(sh.unfinished, sh.finished)
	act.unfinished = act.unfinished.Minus(sh.unfinished).Plus(rest)
	sh.unfinished = rest
	if p.PingTook != 0 {
		act.distance.pinged(p.PingTook)
	}
	act.distance.add(now, sh.finished)

	if p.Done.messages() > 0 || handled > 0 {
		act.patience.progressAt = now
		act.probe.finishingAt = now
	}
	if p.HasOthers {
		act.probe.spoiled = true
	}
	paid := p.Done.Acked
	if sh.unacked == 0 { // it was only waiting for its socket
		paid = p.Done.messages()
	}
	wasIdle := !sh.isBusy
	sh.owes = max(sh.owes-paid, 0)
	sh.unacked = int32(p.Unacked)
	sh.isBusy = p.Busy
	if wasIdle || !sh.isBusy {
		sh.renewDebt()
	}
	sh.handled = 0
	sh.finished = credit.Amount{}
	sh.arrived = false
}

// minusToZero subtracts without going below zero, as a token can outlast the subscription that it was given for.
func minusToZero(a, b credit.Amount) credit.Amount {
	rest := a.Minus(b)
	if rest.Messages <= 0 {
		return credit.Amount{}
	}
	rest.Bytes = max(rest.Bytes, 0)
	return rest
}

// wantsPing reports whether the account needs a ping beyond those after every few acks.
func (a *Account) wantsPing(now time.Duration, sh *share, p *Progress) bool {
	act := a.activity
	if at := act.probeAt(now); at != 0 && at <= now {
		act.startProbe(now, sh, p.PingsSent+1)
		return true
	}
	if act.line.Len() == 0 || p.PingsAnswered < p.PingsSent {
		return false
	}
	// With little room left, the acks would never add up to a ping while publishers wait for it.
	awaitsProof := sh.inHand == 0 && p.HasUnpingedAcks
	lacksDistance := act.distance.ping == 0 && !a.hasBlock
	return awaitsProof || lacksDistance
}

func (act *activity) nextReportAt() time.Duration {
	if act.reportedAt == 0 {
		return 0
	}
	return act.reportedAt + reportPause
}

// deadline is when an active account needs an event of one of its connections.
func (a *Account) deadline(now time.Duration) time.Duration {
	act := a.activity
	// Publishers do not wake a subscriber for each message, or each time that they wait. So it looks now and then by itself.
	first := now + restTime
	switch {
	case act.patience.isWaiting(now):
		first = now + tick
	case act.restsAt() != 0:
		first = min(first, act.restsAt())
	}
	if end := act.roundEndsAt(now); end > now && act.line.Len() > 0 {
		first = min(first, end)
	}
	first = turn.Earlier(first, a.settlePace(now))
	first = turn.Earlier(first, act.probeAt(now))
	first = turn.Earlier(first, act.log.ReviewAt())
	first = turn.Earlier(first, a.giveUpAt())
	if act.unreported > 0 {
		first = turn.Earlier(first, act.nextReportAt())
	}
	return first
}

// dropShares takes every connection out of an activity, and returns how many deliveries they had not finished.
func (act *activity) dropShares() (inHand int64) {
	inHand = act.inHand.count()
	for _, sh := range act.shares {
		sh.activity = nil
	}
	act.shares = nil
	act.inHand.finish(inHand)
	act.unfinished = credit.Amount{}
	return inHand
}
