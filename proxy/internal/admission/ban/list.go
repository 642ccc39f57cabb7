package ban

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/policy"
)

const (
	// MaxBans is how many bans may be in force when another is asked for.
	MaxBans = 1000
	// MaxName is the length of the longest identifier or username in a ban.
	MaxName = 1024
	// MaxDuration is how long a ban may last.
	MaxDuration = 365 * 24 * time.Hour
	// maxRecords also has room for lifted bans, and for those that replicas set while they were apart.
	maxRecords = 4 * MaxBans
)

// The errors of Add and Lift.
var (
	ErrFull    = fmt.Errorf("%d bans are in force, which is the most: lift some, or cover several with a glob, a network or a policy's deny", MaxBans)
	ErrTooLong = fmt.Errorf("a name in a ban has at most %d bytes: ban a longer one by its beginning, with a glob", MaxName)
	ErrUnknown = errors.New("no such ban is in force: name it just as it is listed")
)

// Ban is the latest order about one target. It does not change: a later order replaces it.
type Ban struct {
	Target
	// Since is when the order was given. Of two for one target, the later wins on every replica.
	Since time.Time
	// Until is when the ban ends. For one that was lifted it is long past.
	Until time.Time
	// keepUntil is when every earlier ban of the target has ended too. A replica that missed this order could bring one back before then.
	keepUntil time.Time
}

func (b *Ban) inForce(now time.Time) bool { return now.Before(b.Until) }

// replaces settles a tie as well, so that all replicas choose alike.
func (b *Ban) replaces(other *Ban) bool {
	return other == nil || cmp.Or(b.Since.Compare(other.Since), b.Until.Compare(other.Until)) > 0
}

// Describe returns the ban as the admin port shows it.
func (b *Ban) Describe() *adminapi.Ban {
	return &adminapi.Ban{Selector: b.Selector, Since: b.Since.UTC(), Until: b.Until.UTC()}
}

// List is the bans of one server.
type List struct {
	changed chan struct{} // has a value after an order at this replica
	// active is what a CONNECT is checked against, without a lock. It is replaced as a whole, and may hold bans that have ended since.
	active atomic.Pointer[[]*Ban]

	mu      sync.Mutex
	records map[string]*Ban // by the target's key
}

// NewList returns an empty list.
func NewList() *List {
	l := &List{changed: make(chan struct{}, 1), records: map[string]*Ban{}}
	l.active.Store(new([]*Ban))
	return l
}

// Find returns a ban in force that fits a client, or nil.
func (l *List) Find(c policy.Client) *Ban {
	for _, b := range *l.active.Load() {
		if b.Fits(c) && b.inForce(time.Now()) {
			return b
		}
	}
	return nil
}

// InForce lists the bans, newest first.
func (l *List) InForce(now time.Time) []*Ban {
	return slices.DeleteFunc(slices.Clone(*l.active.Load()), func(b *Ban) bool { return !b.inForce(now) })
}

// Add bans a target, in place of any ban that it has.
func (l *List) Add(now time.Time, target Target, duration time.Duration) (*Ban, error) {
	if max(len(target.ClientID), len(target.Username)) > MaxName {
		return nil, ErrTooLong
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	earlier := l.records[target.key()]
	renews := earlier != nil && earlier.inForce(now)
	if !renews && len(l.InForce(now)) >= MaxBans {
		return nil, ErrFull
	}
	return l.order(now, target, now.Add(duration)), nil
}

// Lift ends a target's ban, and returns it.
func (l *List) Lift(now time.Time, target Target) (*Ban, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	lifted := l.records[target.key()]
	if lifted == nil || !lifted.inForce(now) {
		return nil, ErrUnknown
	}
	l.order(now, target, time.Unix(0, 0))
	return lifted, nil
}

// order records an order that was given at this replica. Its times are whole milliseconds, as in Redis.
func (l *List) order(now time.Time, target Target, until time.Time) *Ban {
	b := &Ban{Target: target, Since: now.Truncate(time.Millisecond), Until: until.Truncate(time.Millisecond)}
	b.keepUntil = b.Until
	if earlier := l.records[target.key()]; earlier != nil {
		// It must win over the order that it follows, even if that came from a replica whose clock is ahead.
		b.Since = later(b.Since, earlier.Since.Add(time.Millisecond))
		b.keepUntil = later(b.Until, earlier.keepUntil)
	}
	l.records[target.key()] = b
	l.publish(now)
	select {
	case l.changed <- struct{}{}:
	default:
	}
	return b
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// merge takes in other replicas' orders. It returns the bans that come into force by that, and all records by their keys.
func (l *List) merge(now time.Time, others []*Ban) (added []*Ban, all map[string]*Ban) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, b := range others {
		key := b.key()
		if !b.replaces(l.records[key]) {
			continue
		}
		l.records[key] = b
		if b.inForce(now) {
			added = append(added, b)
		}
	}
	l.publish(now)
	return added, maps.Clone(l.records)
}

// publish drops the records that are no longer needed, and lets CONNECTs see the rest.
func (l *List) publish(now time.Time) {
	maps.DeleteFunc(l.records, func(_ string, b *Ban) bool { return !now.Before(b.keepUntil) })
	var active, ended []*Ban
	for _, b := range slices.SortedFunc(maps.Values(l.records), newestFirst) {
		if b.inForce(now) {
			active = append(active, b)
		} else {
			ended = append(ended, b)
		}
	}
	byWorth := slices.Concat(active, ended)
	for _, b := range byWorth[min(len(byWorth), maxRecords):] {
		delete(l.records, b.key())
	}
	l.active.Store(new(active[:min(len(active), maxRecords)]))
}

func newestFirst(a, b *Ban) int {
	if order := b.Since.Compare(a.Since); order != 0 {
		return order
	}
	return strings.Compare(a.key(), b.key())
}
