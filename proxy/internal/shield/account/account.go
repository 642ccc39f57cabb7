package account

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
	Counters *stats.Counters
}

// AutomaticLimit is the limit of an account without a backpressure block.
func AutomaticLimit() credit.Amount { return credit.Amount{Messages: 500, Bytes: 8 << 20} }

// LimitOf is the limit that a backpressure block sets, or the automatic one for nil.
func LimitOf(block *policy.Backpressure) credit.Amount {
	if block == nil {
		return AutomaticLimit()
	}
	return credit.Amount{Messages: int64(block.Messages), Bytes: block.Bytes}
}

// unlimited is the room of an account that nobody has to wait for.
const unlimited = math.MaxInt64

// Account is one client's plain subscriptions, or one shared subscription's group. It outlasts the connections of a persistent session.
type Account struct {
	// What publishers read without the lock. show keeps them up to date.
	room   atomic.Int64  // the heaviest message that may pass without waiting, or -1
	stance atomic.Uint32 // of type Stance
	speed  atomic.Uint32 // in messages a second; zero unless it can be the fastest subscriber of a message
	// isActive says that there is an activity.
	isActive atomic.Bool

	verdict verdict
	// hasBlock says that its settings' backpressure block applies to it.
	hasBlock bool
	isGroup  bool

	commons   *Commons
	name      string
	delivered atomic.Int64

	mu       sync.Mutex
	settings Settings
	holder   *Member // nil while the client is away, and for a group
	activity *activity
	rare     *rare // nil until it is needed
}

// rare is what most accounts never need. It is kept apart so that a fleet of idle devices stays small.
type rare struct {
	members  []*Member // a group's, as far as they are connected
	missed   int64
	missedAt time.Duration
	slowAt   time.Duration // when it was last found too slow
	unseen   unseen
}

func (a *Account) readRare() rare {
	if a.rare == nil {
		return rare{}
	}
	return *a.rare
}

func (a *Account) ensureRare() *rare {
	if a.rare == nil {
		a.rare = new(rare)
	}
	return a.rare
}

// Member is a connection that an account's messages are delivered on.
type Member struct {
	// Wake gives it an event. It must not block.
	Wake func()
	// WaitsAt is the account in whose line it stands as a publisher, or nil.
	WaitsAt atomic.Pointer[Account]
}

// Init comes first. name is the client identifier or the shared subscription.
func (a *Account) Init(commons *Commons, name string, isGroup bool, settings Settings) {
	a.commons = commons
	a.name = name
	a.settings = settings
	a.isGroup = isGroup
	if isGroup {
		a.ensureRare()
	}
	a.show()
}

// Name is a client's own text, unescaped.
func (a *Account) Name() string { return a.name }

// Settings are those in force.
func (a *Account) Settings() Settings {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.settings
}

// Stance is how a publisher is to treat the account now.
func (a *Account) Stance() Stance { return Stance(a.stance.Load()) }

// Speed is in messages a second, or zero if the subscriber is not one that others can be compared with.
func (a *Account) Speed() uint32 { return a.speed.Load() }

// Stance is how a publisher is to treat an account.
type Stance uint32

// The flags of a stance.
const (
	IsAway      Stance = 1 << iota // only what the broker would keep is due
	IsProtected                    // its messages hold, whatever its speed
	OnlyListed                     // but only those on the topics of its backpressure block
	IsAutomatic                    // its messages hold if it is fast enough beside others
	IsStranger                     // it has yet to show that it is fast
	IsJudged                       // its speed is known well enough to be held against it
	IsGroup
)

// Has reports whether a flag is set.
func (s Stance) Has(flag Stance) bool { return s&flag != 0 }

func (a *Account) isConnected() bool {
	return a.holder != nil || (a.isGroup && len(a.rare.members) > 0)
}

func (a *Account) isObserved() bool { return a.settings.Policy.Mode == policy.Observe }

// automatic returns the settings of automatic backpressure, or nil if it does not apply.
func (a *Account) automatic() *config.AutoBackpressure {
	if a.hasBlock || a.settings.Policy.NoBackpressure {
		return nil
	}
	return a.commons.upstream.Load().AutoBackpressure
}

// eachMember visits the account's connections.
func (a *Account) eachMember(visit func(*Member)) {
	if a.holder != nil {
		visit(a.holder)
	}
	if a.isGroup {
		for _, m := range a.rare.members {
			visit(m)
		}
	}
}

func (a *Account) wakeMembers() { a.eachMember(func(m *Member) { m.Wake() }) }

// baseLimit is the limit without what is allowed for the distance.
func (a *Account) baseLimit() credit.Amount {
	if !a.hasBlock {
		return AutomaticLimit()
	}
	return LimitOf(a.settings.Policy.Backpressure)
}

func (a *Account) limit() credit.Amount {
	if a.hasBlock || a.activity == nil {
		return a.baseLimit()
	}
	return AutomaticLimit().Plus(a.activity.distance.allowance)
}

// wouldHold reports whether publishers wait for the account when it is full, but for observe mode.
func (a *Account) wouldHold() bool {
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

func (a *Account) holds() bool { return a.wouldHold() && !a.isObserved() }

// hasRoom reports whether a message of some weight fits under the limit.
func (a *Account) hasRoom(weight int) bool {
	return a.activity == nil || a.limit().Admits(a.activity.used(), weight)
}

// show publishes the account's stance and speed, and hands out its room. It follows anything that can change them.
func (a *Account) show() {
	var s Stance
	switch {
	case !a.isConnected():
		s = IsAway
	case a.hasBlock && len(a.settings.Policy.Backpressure.Topics) > 0:
		s = IsProtected | OnlyListed
	case a.hasBlock:
		s = IsProtected
	case !a.wouldHold():
	case a.verdict == stranger:
		s = IsAutomatic | IsStranger
	case a.verdict == judged:
		s = IsAutomatic | IsJudged
	default:
		s = IsAutomatic
	}
	if a.isGroup {
		s |= IsGroup
	}
	if uint32(s) != a.stance.Load() {
		a.stance.Store(uint32(s))
	}
	a.showSpeed()
	a.dispatch()
}

// dispatch grants all the room that there is to those that wait, and publishes what is left.
func (a *Account) dispatch() {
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
func (a *Account) releaseLine() {
	if act := a.activity; act != nil {
		for first := act.line.First(); first != nil; first = act.line.First() {
			act.grant(first)
		}
	}
}

func (a *Account) showRoom(room int64) {
	if room != a.room.Load() {
		a.room.Store(room)
	}
}
