package account

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

// Status describes the account, but for whose it is.
func (a *Account) Status(now time.Duration) stats.Subscriber {
	a.mu.Lock()
	defer a.mu.Unlock()
	rare := a.readRare()
	row := stats.Subscriber{
		Name:         a.name,
		Upstream:     a.commons.upstream.Load().Name,
		Policy:       a.settings.Policy.Name,
		IsGroup:      a.isGroup,
		Connected:    a.isConnected(),
		Delivered:    a.delivered.Load(),
		Missed:       rare.missed,
		PerSecond:    float64(a.speed.Load()),
		Backpressure: a.state(),
		HasBlock:     a.hasBlock,
		Observed:     a.isObserved(),
		MaxMessages:  a.limit().Messages,
		MaxBytes:     a.limit().Bytes,
	}
	if rare.missed > 0 {
		row.SinceMissed = max(now-rare.missedAt, 0)
	}
	row.Lag = rare.unseen.messages
	since := rare.unseen.first
	if act := a.activity; act != nil {
		act.describe(&row)
		since = turn.Earlier(since, act.oldest())
	}
	if !row.Connected { // nobody waits for it
		row.Messages = 0
		row.Bytes = 0
	}
	if row.Lag > 0 {
		row.LagAge = max(now-since, 0)
	}
	return row
}

// Holding is the part of the lag that holds publishers back.
func (a *Account) Holding() credit.Amount {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.activity == nil {
		return credit.Amount{}
	}
	return a.activity.holding()
}

// AwaitsPublishers reports whether publishers have lately sent to a subscriber with a block, and still wait for it if need be.
func (a *Account) AwaitsPublishers(now time.Duration) bool {
	// flushTime is how long after their last message publishers are taken to be still flushing.
	const flushTime = 100 * time.Millisecond
	a.mu.Lock()
	defer a.mu.Unlock()
	act := a.activity
	if act == nil || !a.hasBlock || !a.holds() {
		return false
	}
	return act.used().Messages > 0 || now < act.movedAt+flushTime
}

func (act *activity) describe(row *stats.Subscriber) {
	holding := act.holding()
	row.Lag += act.log.Outstanding() + act.inHand.count()
	row.Messages = holding.Messages
	row.Bytes = holding.Bytes
	row.Reserved = act.reserved.Messages
	row.Waiting = act.line.Len()
	if act.pace.busy > 0 {
		row.PerSecond = act.pace.speed()
	}
}

// oldest is when the oldest message of the lag was sent, or zero.
func (act *activity) oldest() time.Duration {
	return turn.Earlier(turn.Earlier(act.log.DueSince(), act.log.PassedSince()), act.inHand.since())
}

func (a *Account) state() stats.Backpressure {
	act := a.activity
	switch {
	case !a.isConnected(), a.isObserved():
		return stats.Off
	case act != nil && act.patience.givenUp:
		return stats.GivenUp
	case a.hasBlock:
		return stats.Protected
	case a.automatic() == nil:
		return stats.Off
	case a.verdict == tooSlow, act != nil && act.company.IsOutrun:
		return stats.TooSlow
	}
	return stats.Automatic
}
