package account

import (
	"time"

	"github.com/mqtt-sluice/sluice/config"
)

const (
	// unitSize is how many bytes count as another message.
	unitSize = 4 << 10
	// topSpeed caps a speed. Differences above it come from scheduling, and say nothing of who will keep up.
	topSpeed = 32_000
	// A speed is measured only while the subscriber is leastBacklog behind. With less, it would show its round trip, not its speed.
	leastBacklog = 32
	// trialTime is how long a subscriber may work before its speed is held against it, and how long it may pause.
	// It is as long as it can be, as a lapse lets a whole flood go, if one that hangs is to cost under 250 ms.
	trialTime = 230 * time.Millisecond
	// tick is how often a subscriber is looked at while it has a backlog or publishers wait.
	tick = 20 * time.Millisecond
	// A speed stands for the last memoryTime of work, or the last memoryUnits messages if those are fewer.
	memoryTime  = time.Second
	memoryUnits = 8000
	// A stranger is proven by acknowledging what min_rate asks for in proofTime. QoS 0 has no acks, and
	// a socket takes megabytes for a client that never reads, so there it takes proofBytes.
	proofTime  = 100 * time.Millisecond
	proofBytes = 12 << 20
	// One of a crowd needs only a part of min_rate. With its small limit it works in short bursts, each of which begins with
	// a wait for a processor or a link that the whole crowd wants at that moment, so it measures slower than it is.
	crowdDiscount = 2
	// A subscriber is held up at the broker if its messages take heldUpTime longer than the distance explains.
	heldUpTime = 100 * time.Millisecond
	// After a wait that was in vain, there is none of that kind for penalty times as long.
	penalty = 10
	// forgiveTime is how soon a subscriber that was too slow starts as a stranger again, and how soon a second lapse is a habit.
	forgiveTime = 10 * time.Second
)

// verdict is what is known of a subscriber's speed.
type verdict uint8

const (
	stranger verdict = iota // nothing yet
	proven                  // it has been seen to reach min_rate
	judged                  // and has been measured for trialTime
	tooSlow                 // it is under min_rate, or has hung
)

// Work is what a connection has finished during one event, on any topic.
type Work struct {
	Acked, Written           int32 // messages: acknowledged, and QoS 0 that its socket has taken
	AckedBytes, WrittenBytes int64
}

func (w Work) messages() int32 { return w.Acked + w.Written }

func units(messages int32, bytes int64) float64 { return float64(messages) + float64(bytes)/unitSize }

// pace measures what a subscriber finishes in the time in which it has something to finish.
//
// Its mean speed says whether it is fast enough. A pause would take long to show in that, so it also has slack, which runs
// down while it is busy and is earned back by each message. One that was too slow must earn it all back, so the verdict does not flicker.
type pace struct {
	units float64
	busy  time.Duration
	slack time.Duration

	ackedUnits   float64 // while it is a stranger
	writtenBytes int64   // the same

	measuredAt time.Duration
	tickAt     time.Duration // when it is to be looked at again, or zero
	notBefore  time.Duration // until when it stays too slow
	aloneAt    time.Duration // when a publisher last waited for it though another of the message's subscribers had run dry
	wasBusy    bool
}

func (p *pace) speed() float64 {
	if p.busy == 0 {
		return topSpeed
	}
	return min(p.units/p.busy.Seconds(), topSpeed)
}

// fullSlack allows for two messages at a very low min_rate.
func fullSlack(minRate float64) time.Duration { return max(trialTime, timeFor(2, minRate)) }

func timeFor(units, rate float64) time.Duration {
	return time.Duration(units / rate * float64(time.Second))
}

func (p *pace) add(busy time.Duration, done Work, minRate float64) {
	acked := units(done.Acked, done.AckedBytes)
	all := acked + units(done.Written, done.WrittenBytes)
	p.ackedUnits += acked
	p.writtenBytes += done.WrittenBytes
	p.units += all
	p.busy += busy
	for p.busy > max(memoryTime, 2*fullSlack(minRate)) || p.units > memoryUnits {
		p.units /= 2
		p.busy /= 2
	}
	p.slack = min(max(p.slack-busy, -busy)+timeFor(all, minRate), fullSlack(minRate))
}

// minRate is the speed that is asked of an active account.
func (a *Account) minRate() float64 {
	rate := config.DefaultAutoBackpressure().MinRate
	if auto := a.commons.upstream.Load().AutoBackpressure; auto != nil {
		rate = auto.MinRate
	}
	if a.activity.company.IsCrowd {
		return rate / crowdDiscount
	}
	return rate
}

// beginPace starts a new activity's measurement. Only the verdict is kept from the last.
func (a *Account) beginPace(now time.Duration) {
	switch {
	case a.verdict == judged:
		a.verdict = proven
	case a.verdict == tooSlow && now >= a.readRare().slowAt+forgiveTime:
		a.verdict = stranger
	}
	a.activity.pace = pace{measuredAt: now}
	if a.verdict != tooSlow {
		a.activity.pace.slack = fullSlack(a.minRate())
	}
}

func (a *Account) hasBacklog() bool {
	act := a.activity
	isFarBehind := act.behind() >= leastBacklog || act.holding().Bytes >= a.baseLimit().Bytes/2
	return isFarBehind || act.line.Len() > 0
}

// measure takes an event's work, before that is taken off the lag. It reports whether the subscriber has just become too slow.
func (a *Account) measure(now time.Duration, done Work) (lapsed bool) {
	p := &a.activity.pace
	until := now
	if p.tickAt != 0 { // if the tick is late then sluice has not been running, and acks may lie unread
		until = min(now, p.tickAt+tick)
	}
	var busy time.Duration
	if p.wasBusy {
		busy = max(until-p.measuredAt, 0)
	}
	p.measuredAt = max(p.measuredAt, now)
	if !a.hasBacklog() {
		return false
	}
	minRate := a.minRate()
	p.add(busy, done, minRate)
	hasHadTrial := p.busy >= fullSlack(minRate)
	isFast := p.speed() >= minRate
	switch {
	case a.verdict == tooSlow:
		p.slack = max(p.slack, 0)
		a.ensureRare().slowAt = now
		if p.slack == fullSlack(minRate) && now >= p.notBefore {
			a.verdict = proven
			p.units = 0
			p.busy = 0
		}
	case p.slack <= 0, hasHadTrial && !isFast:
		a.lapse(now)
		return true
	case a.verdict == stranger:
		hasShownEnough := timeFor(p.ackedUnits, minRate) >= proofTime || p.writtenBytes >= proofBytes
		if hasShownEnough && isFast {
			a.verdict = proven
		}
	case hasHadTrial && a.verdict != judged:
		a.verdict = judged
		a.show()
		a.activity.line.WakeAll() // it may now turn out to be far slower than another subscriber of their messages
	}
	return false
}

func (a *Account) lapse(now time.Duration) {
	a.waitedInVain(now)
	p := &a.activity.pace
	lastLapse := a.readRare().slowAt
	if isHabit := lastLapse != 0 && now < lastLapse+forgiveTime; isHabit {
		p.notBefore = now + penalty*a.activity.patience.lastWait(now)
	}
	p.slack = 0
	a.verdict = tooSlow
	a.ensureRare().slowAt = now
}

// waitedInVain keeps publishers from waiting for any stranger for a while, if they have just waited for this one to no purpose.
func (a *Account) waitedInVain(now time.Duration) {
	if a.verdict != stranger || a.hasBlock {
		return
	}
	until := now + penalty*a.activity.patience.lastWait(now)
	if until > time.Duration(a.commons.distrustUntil.Load()) {
		a.commons.distrustUntil.Store(int64(until))
	}
}

// isHeldUp reports whether the broker is slow for this subscriber alone, as it is over a distance for one with a small window.
// Such a subscriber is idle for most of the time, which would make it look fast.
func (act *activity) isHeldUp(now time.Duration) bool {
	aloneAt := act.pace.aloneAt
	dueSince := act.log.DueSince()
	if aloneAt == 0 || dueSince == 0 || act.line.Len() == 0 {
		return false
	}
	isAlone := now < aloneAt+heldUpTime
	return isAlone && now > dueSince+act.distance.roundTrip()+heldUpTime
}

// HasRunDry reports whether next to nothing holds publishers back here.
func (a *Account) HasRunDry() bool { return a.Holding().Messages < leastBacklog }

// NoteAlone says that a publisher waits here with a message of which another subscriber has run dry.
func (a *Account) NoteAlone(now time.Duration) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.activity != nil {
		a.activity.pace.aloneAt = now
	}
}

// settlePace ends an event, and returns when the pace is to be measured again, or zero.
func (a *Account) settlePace(now time.Duration) time.Duration {
	p := &a.activity.pace
	p.wasBusy = a.activity.isBusy() || a.activity.isHeldUp(now)
	switch {
	case !p.wasBusy || a.verdict == tooSlow || !a.hasBacklog():
		p.tickAt = 0
	case p.tickAt <= now:
		p.tickAt = now + min(tick, max(p.slack, time.Millisecond))
	}
	return p.tickAt
}

// showSpeed publishes the speed of a subscriber that others can be compared with.
func (a *Account) showSpeed() {
	act := a.activity
	speed := a.speed.Load()
	switch {
	case !a.isConnected(), a.verdict == stranger, a.verdict == tooSlow:
		speed = 0
	case act == nil:
	case act.probe.starved, act.patience.givenUp:
		speed = 0
	case act.company.IsOutrun && act.behind() > AutomaticLimit().Messages/2:
		// A distant subscriber is faster for having more than the limit on its way, and would lose that if it were waited for.
		speed = min(speed, uint32(act.pace.speed()))
	case act.pace.units >= leastBacklog:
		speed = uint32(act.pace.speed())
	}
	// Every publisher's core reads it, so it is not written for each small change.
	if shown := a.speed.Load(); speed > shown+shown/8 || speed < shown-shown/8 {
		a.speed.Store(speed)
	}
}
