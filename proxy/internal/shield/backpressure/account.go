package backpressure

import (
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

// Settings are what the configuration says of a subscriber.
type Settings struct {
	Policy   *policy.Policy
	Upstream *config.Upstream
	Counters *stats.Counters
}

// automaticLimit is the limit of an account without a backpressure block.
var automaticLimit = credit.Amount{Messages: 500, Bytes: 8 << 20}

// unlimited is the room of an account that nobody has to wait for.
const unlimited = math.MaxInt64

// account is one client's plain subscriptions, or one shared subscription's group. It outlasts the connections of a persistent session.
type account struct {
	// What publishers read without the lock. show keeps them up to date.
	room   atomic.Int64  // the heaviest message that may pass without waiting, or -1
	stance atomic.Uint32 // of type stance
	speed  atomic.Uint32 // in messages a second; zero unless it can be the fastest subscriber of a message
	// isActive says that there is an activity.
	isActive atomic.Bool
	number   uint32

	delivered atomic.Int64

	mu       sync.Mutex
	activity *activity
	missed   int64
	missedAt time.Duration
	slowAt   time.Duration // when it was last found too slow
	verdict  verdict
	// hasBlock says that its settings' backpressure block applies to it.
	hasBlock bool

	// Changed under both its own lock and the hub's.
	settings Settings
	holder   *Subscriber // nil while the client is away, and for a group
	group    *group      // nil for a single client
	absence  *absence    // nil unless a single client is away
	username string

	// Under the hub's lock.
	name          string
	subscriptions []*subscription // sorted by filter
	filterMemory  int32
	place         int32 // in the hub's accounts
}

// stance is how a publisher is to treat an account.
type stance uint32

const (
	isAway      stance = 1 << iota // only what the broker would keep is due
	isProtected                    // its messages hold, whatever its speed
	onlyListed                     // but only those on the topics of its backpressure block
	isAutomatic                    // its messages hold if it is fast enough beside others
	isStranger                     // it has yet to show that it is fast
	isJudged                       // its speed is known well enough to be held against it
	isGroup
)

func (s stance) has(flag stance) bool { return s&flag != 0 }

// The rest of this file runs under the account's lock.

func (a *account) isConnected() bool {
	return a.holder != nil || (a.group != nil && len(a.group.members) > 0)
}

func (a *account) isObserved() bool { return a.settings.Policy.Mode == policy.Observe }

// automatic returns the settings of automatic backpressure, or nil if it does not apply.
func (a *account) automatic() *config.AutoBackpressure {
	if a.hasBlock || a.settings.Policy.NoBackpressure {
		return nil
	}
	return a.settings.Upstream.AutoBackpressure
}

// wakeMembers gives each of the account's connections an event.
func (a *account) wakeMembers() {
	if a.holder != nil {
		a.holder.publisher.wake()
	}
	if a.group != nil {
		for _, m := range a.group.members {
			m.subscriber.publisher.wake()
		}
	}
}

// baseLimit is the limit without what is allowed for the distance.
func (a *account) baseLimit() credit.Amount {
	if !a.hasBlock {
		return automaticLimit
	}
	b := a.settings.Policy.Backpressure
	return credit.Amount{Messages: int64(b.Messages), Bytes: b.Bytes}
}

func (a *account) limit() credit.Amount {
	if a.hasBlock || a.activity == nil {
		return a.baseLimit()
	}
	return automaticLimit.Plus(a.activity.distance.allowance)
}

// wouldHold reports whether publishers wait for the account when it is full, but for observe mode.
func (a *account) wouldHold() bool {
	act := a.activity
	switch {
	case !a.isConnected(), act != nil && act.patience.givenUp:
		return false
	case a.hasBlock:
		return true
	}
	isStarved := act != nil && act.probe.starved
	return a.automatic() != nil && a.verdict != tooSlow && !isStarved
}

func (a *account) holds() bool { return a.wouldHold() && !a.isObserved() }

// hasRoom reports whether a message of some weight fits under the limit.
func (a *account) hasRoom(weight int) bool {
	return a.activity == nil || a.limit().Admits(a.activity.used(), weight)
}

// show publishes the account's stance and speed, and hands out its room. It follows anything that can change them.
func (a *account) show() {
	var s stance
	switch {
	case !a.isConnected():
		s = isAway
	case a.hasBlock && len(a.settings.Policy.Backpressure.Topics) > 0:
		s = isProtected | onlyListed
	case a.hasBlock:
		s = isProtected
	case !a.wouldHold():
	case a.verdict == stranger:
		s = isAutomatic | isStranger
	case a.verdict == judged:
		s = isAutomatic | isJudged
	default:
		s = isAutomatic
	}
	if a.group != nil {
		s |= isGroup
	}
	if uint32(s) != a.stance.Load() {
		a.stance.Store(uint32(s))
	}
	a.showSpeed()
	a.dispatch()
}

// dispatch grants all the room that there is to those that wait, and publishes what is left.
func (a *account) dispatch() {
	act := a.activity
	if act == nil || !a.holds() {
		a.releaseLine()
		a.showRoom(unlimited)
		return
	}
	limit := a.limit()
	for first := act.line.First(); first != nil; first = act.line.First() {
		if !limit.Admits(act.used(), first.Size()) {
			break
		}
		act.grant(first)
	}
	switch used := act.used(); {
	case act.line.Len() > 0, used.Messages >= limit.Messages:
		a.showRoom(-1)
	case used.Messages == 0:
		a.showRoom(unlimited)
	default:
		a.showRoom(limit.Bytes - used.Bytes)
	}
}

// releaseLine lets everybody go who is waiting.
func (a *account) releaseLine() {
	if act := a.activity; act != nil {
		for first := act.line.First(); first != nil; first = act.line.First() {
			act.grant(first)
		}
	}
}

func (a *account) showRoom(room int64) {
	if room != a.room.Load() {
		a.room.Store(room)
	}
}
