package account

import (
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/lag"
)

const (
	// While many messages are due, the broker is asked after firstQuiet without a delivery. Some brokers answer pings ahead of
	// their queues, so that must be longer than a pause of theirs. Each probe in a row that lets publishers go on halves it.
	firstQuiet = 180 * time.Millisecond
	// idleQuiet takes its place while there are few. While nobody waits, probes are idlePause apart.
	idleQuiet = 500 * time.Millisecond
	idlePause = time.Second
	// othersQuiet takes its place while the subscriber is busy with other messages, behind which the broker may be queuing ours.
	othersQuiet = 2 * time.Second
	// roundAcks is how many acks a subscriber must give in a round, if it owes that many. The broker may be waiting for them.
	roundAcks = 8
)

// probe asks the broker whether it has anything left for an idle subscriber. A frozen broker delivers nothing either,
// so silence shows nothing until a ping has been answered.
type probe struct {
	by     *share // nil unless a ping is awaited
	number int64
	sentAt time.Duration
	// spoiled says that other messages came while the ping was awaited, so the broker had not run dry.
	spoiled bool

	answeredAt  time.Duration
	quietSince  time.Duration // the last delivery from the log
	finishingAt time.Duration // when the subscriber last finished any message

	halvings uint8
	passedAt time.Duration // when a probe last let publishers go on
	// starved says that the broker withholds what the subscriber is sent. Until the next delivery, waiting for it serves nobody.
	starved bool
}

func (p *probe) begin(now time.Duration) { *p = probe{quietSince: now} }

// delivered follows a delivery from the log, which is better evidence than any ping's answer.
func (p *probe) delivered(now time.Duration) {
	p.by = nil
	p.quietSince = now
	p.starved = false
}

// quiet is how long a due message must have gone without any delivery before the broker is asked.
func (act *activity) quiet(now time.Duration) time.Duration {
	p := &act.probe
	usual := firstQuiet
	switch {
	case act.line.Len() == 0 && act.log.Due() < leastBacklog:
		usual = idleQuiet
	case act.line.Len() > 0 && now < p.passedAt+idlePause:
		usual >>= p.halvings
	}
	return max(usual, act.log.RoundLength(now))
}

// probeAt is when the broker is to be pinged, or zero.
func (act *activity) probeAt(now time.Duration) time.Duration {
	p := &act.probe
	if p.by != nil || act.inHand.count() > 0 {
		return 0
	}
	quiet := act.quiet(now)
	pause := idlePause
	if act.line.Len() > 0 {
		pause = quiet
	}
	isBusy := act.isBusy()
	if isBusy {
		if now >= p.finishingAt+othersQuiet { // it has hung, and the broker is waiting for it
			return 0
		}
		quiet = othersQuiet
		pause = othersQuiet
	}
	var at time.Duration
	if since := act.log.DueSince(); since != 0 {
		at = max(since, p.quietSince) + quiet
	}
	if since := act.log.PassedSince(); since != 0 && !isBusy {
		at = turn.Earlier(at, max(since, p.quietSince)+lag.ProofTime+idleQuiet)
	}
	if at == 0 {
		return 0
	}
	return max(at, p.answeredAt+pause)
}

func (act *activity) startProbe(now time.Duration, by *share, ping int64) {
	p := &act.probe
	p.by = by
	p.number = ping
	p.sentAt = now
	p.spoiled = act.isBusy()
}

// endProbe follows the answer to the ping, and reports whether that showed the broker to have nothing more.
func (a *Account) endProbe(now time.Duration) (ranDry bool) {
	act := a.activity
	p := &act.probe
	p.by = nil
	p.answeredAt = now
	quiet := act.quiet(now)
	if p.spoiled {
		quiet = othersQuiet
	}
	if p.sentAt < p.quietSince+quiet {
		return false
	}
	before := act.log.Holding()
	if p.spoiled {
		act.log.PassBefore(now, p.sentAt-quiet/2)
	} else {
		act.log.RanDry(now, p.sentAt-quiet/2)
	}
	if !p.spoiled && p.sentAt >= p.quietSince+lag.ProofTime {
		act.log.MissBefore(now, p.sentAt-lag.ProofTime)
	}
	passed := before.Minus(act.log.Holding())
	if passed.Messages > 0 {
		act.patience.progressAt = now
		act.distance.add(now, passed)
	}
	if passed.Messages > 0 && act.line.Len() > 0 {
		a.noteWithheld(now)
	}
	return !p.spoiled
}

// noteWithheld follows a probe that let waiting publishers go on.
func (a *Account) noteWithheld(now time.Duration) {
	const maxHalvings = 5
	p := &a.activity.probe
	if now >= p.passedAt+idlePause+othersQuiet {
		p.halvings = 0
	}
	if !a.hasBlock && (a.verdict == stranger || p.halvings > 0) {
		a.waitedInVain(now)
		p.starved = true
	}
	p.halvings = min(p.halvings+1, maxHalvings)
	p.passedAt = now
}

// roundEndsAt is when the log's round will have had its time, or zero if none has begun.
func (act *activity) roundEndsAt(now time.Duration) time.Duration {
	began := act.log.RoundBegan()
	if began == 0 {
		return 0
	}
	return began + act.log.RoundLength(now)
}

// advanceRound ends the log's round once it has had its time, and every connection has let the broker go on delivering.
func (act *activity) advanceRound(now time.Duration) {
	if end := act.roundEndsAt(now); end == 0 || now < end {
		return
	}
	if slices.ContainsFunc(act.shares, func(sh *share) bool { return sh.owes > 0 }) {
		return
	}
	before := act.log.Holding()
	act.log.EndRound(now)
	act.distance.add(now, before.Minus(act.log.Holding()))
	act.renewDebts()
}

// renewDebts notes what each connection must finish before it counts as moving again.
func (act *activity) renewDebts() {
	for _, sh := range act.shares {
		sh.renewDebt()
	}
}
