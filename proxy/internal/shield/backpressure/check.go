package backpressure

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
)

const (
	// checkPeriod is how often a lag above zero is looked at.
	checkPeriod = 60 * time.Millisecond
	// idleTime is how long a subscriber must have had next to nothing before its lag is taken for drift.
	idleTime = 3 * checkPeriod
	// idleTimeBesideOthers takes its place if the subscriber is busy with other topics, behind which the broker may be queuing ours.
	idleTimeBesideOthers = 2 * time.Second
	// "Next to nothing" is one part in idlePart of the limit in a period. It is not nothing at all, or a trickle
	// from a publisher that does not come through sluice would keep the drift from ever being cleared.
	idlePart = 32

	// When publishers have waited for auditAfter, the lag is audited for auditTime at most.
	auditAfter = 2 * time.Second
	auditTime  = 500 * time.Millisecond
)

// audit finds drift in a lag whose subscriber is never idle. Such drift would leave publishers only a small part of the limit.
// Backlogs are held back for a moment. A true lag then runs down while the subscriber stays busy, which costs no throughput.
// A false one leaves the subscriber idle, and is cleared.
type audit struct {
	dueAt time.Duration // zero while nobody waits
	until time.Duration // zero unless one is under way
}

// advanceAudit starts or ends an audit.
func (l *lag) advanceAudit(now time.Duration) {
	a := &l.audit
	small := l.limit().Part(8)
	switch {
	case !l.line.BacklogsWait():
		*a = audit{}
	case a.until != 0:
		ranDown := l.sent.Messages <= small.Messages && l.sent.Bytes <= small.Bytes
		backlogsOwed := int64(l.line.Lead()) > max(small.Messages, 32)
		if ranDown || backlogsOwed || now >= a.until {
			*a = audit{}
		}
	case a.dueAt == 0:
		a.dueAt = now + auditAfter
	case now >= a.dueAt && l.mostlyUnseen():
		a.until = now + auditTime
	}
}

// mostlyUnseen reports whether more than half of the lag has not reached the subscriber's side of sluice.
func (l *lag) mostlyUnseen() bool {
	var seen int64
	for _, m := range l.members {
		seen += m.seen
	}
	return 2*seen < l.sent.Messages
}

// check is run every checkPeriod, by whichever member comes first. It reports whether it has given the subscriber up.
func (l *lag) check(now time.Duration, by *membership) (gaveUp bool) {
	busy, busyWithOthers := l.activity()
	trickle := l.limit().Part(idlePart).Plus(credit.Of(1, 0))
	idle := !busy && l.handled.Messages <= trickle.Messages && l.handled.Bytes <= trickle.Bytes
	l.handled = credit.Amount{}
	if l.sent.Messages == 0 {
		l.checkAt = 0
		l.resetIdleness()
		return false
	}
	l.checkAt = now + checkPeriod

	needed := idleTime
	if busyWithOthers {
		needed = idleTimeBesideOthers
	}
	switch {
	case !idle:
		l.resetIdleness()
	case l.idleFor == 0:
		l.suspect = l.sent
		l.idleFor = checkPeriod
	default:
		l.idleFor += checkPeriod
	}
	// A frozen broker delivers nothing either, so the lag stands until it has answered a ping.
	if l.idleFor >= needed && l.prover == nil {
		l.prover = by
		l.proofDue = by.subscriber.lastPing + 1
		by.subscriber.pingAt = now
	}

	if !busy && l.prover == nil { // it has nothing to finish, and the broker has nothing to answer
		l.progressAt = now
	}
	gaveUp = !l.givenUp && now >= l.progressAt+l.settings().Policy.Backpressure.GiveUpAfter
	if gaveUp {
		l.givenUp = true
		l.brokerSilent = !busy
	}
	return gaveUp
}

func (l *lag) activity() (busy, busyWithOthers bool) {
	for _, m := range l.members {
		busy = busy || m.busy
		busyWithOthers = busyWithOthers || m.busyWithOthers
	}
	return busy, busyWithOthers
}

func (l *lag) resetIdleness() {
	l.idleFor = 0
	l.suspect = credit.Amount{}
	l.prover = nil
}

// clearDrift takes off what an idle subscriber will never be sent.
func (l *lag) clearDrift(now time.Duration) {
	l.settings().Counters.LagCleared.Add(l.suspect.Messages)
	l.finish(l.suspect)
	l.progressAt = now
	l.resetIdleness()
}
