package account

import (
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/lag"
)

// restTime is how long an account keeps its activity after its last message.
const restTime = 2 * time.Second

// activity is what an account needs only while it has messages. The account's lock guards it.
type activity struct {
	log    lag.Log
	inHand inHand
	shares []*share

	line       credit.Line
	reserved   credit.Amount // granted to publishers, and not sent yet
	unfinished credit.Amount // holding deliveries that the subscriber has, or whose ack the broker may not have read

	pace     pace
	distance distance
	probe    probe
	patience patience

	movedAt       time.Duration // when a message was last sent or delivered
	reportedAt    time.Duration // when a loss was last reported
	unreported    int64
	overcounted   int64   // in the counter of missed messages
	charged       int     // to the commons
	reportedFound bool    // since the last report of a loss
	company       Company // of its last message
}

// holding is the part of the lag that holds publishers back.
func (act *activity) holding() credit.Amount { return act.log.Holding().Plus(act.unfinished) }

// used is what counts against the limit.
func (act *activity) used() credit.Amount { return act.holding().Plus(act.reserved) }

// behind is how many messages the subscriber is expected to finish yet.
func (act *activity) behind() int64 { return act.log.Due() + act.inHand.count() }

func (act *activity) grant(w *credit.Waiter) {
	granted := act.line.Grant(w, nil)
	act.reserved = act.reserved.Plus(granted)
}

// isBusy reports whether any of the account's connections has something to finish, on any topic.
func (act *activity) isBusy() bool {
	return slices.ContainsFunc(act.shares, func(sh *share) bool { return sh.isBusy })
}

// restsAt is when the activity can be freed, or zero while it is needed.
func (act *activity) restsAt() time.Duration {
	hasMessages := !act.log.Empty() || act.log.Remembers() || act.inHand.count() > 0 || act.used().Messages > 0
	if hasMessages || act.line.Len() > 0 || act.patience.givenUp || act.unreported > 0 {
		return 0
	}
	if act.reportedAt != 0 {
		return max(act.movedAt+restTime, act.reportedAt+reportPause)
	}
	return act.movedAt + restTime
}

// beginActivity returns the account's activity, and makes one if there is none.
func (a *Account) beginActivity(now time.Duration) *activity {
	if a.activity != nil {
		return a.activity
	}
	act := &activity{movedAt: now}
	act.probe.begin(now)
	a.activity = act
	a.isActive.Store(true)
	a.charge()
	a.beginPace(now)
	a.show()
	a.wakeMembers() // to set their timers, as no delivery may ever come
	return act
}

// endActivity frees an account's activity, and whoever still waits there.
func (a *Account) endActivity() {
	act := a.activity
	if act == nil {
		return
	}
	a.releaseLine()
	a.commons.memory.Add(-int64(act.charged))
	a.activity = nil
	a.isActive.Store(false)
	a.show()
}

// charge brings the budget up to date with the activity's memory.
func (a *Account) charge() {
	act := a.activity
	cost := ActivityCost + act.log.Memory()
	a.commons.memory.Add(int64(cost - act.charged))
	act.charged = cost
}

// shrinkLog gives back the memory of a log that a burst has made large, once it is empty.
func (a *Account) shrinkLog() {
	log := &a.activity.log
	if log.Empty() && !log.Remembers() && int64(log.Capacity()) > 8*a.limit().Messages {
		log.Shrink()
		a.charge()
	}
}

// takeCounts adds what the log has found to the account's figures. It returns how many missed messages have come after all.
func (a *Account) takeCounts(now time.Duration) (found int64) {
	counts := a.activity.log.TakeCounts()
	if counts.Released > 0 && a.hasBlock {
		a.settings.Counters.LagCleared.Add(counts.Released)
	}
	act := a.activity
	if counts.Missed == 0 && counts.Found == 0 {
		return 0
	}
	a.ensureRare().missed += counts.Missed - counts.Found
	act.unreported = max(act.unreported+counts.Missed-counts.Found, 0)
	// A counter cannot fall, so what was found is taken off the next losses instead.
	act.overcounted += counts.Found
	offset := min(act.overcounted, counts.Missed)
	act.overcounted -= offset
	if counts.Missed > 0 {
		a.settings.Counters.Missed.Add(counts.Missed - offset)
		a.rare.missedAt = now
	}
	return counts.Found
}
