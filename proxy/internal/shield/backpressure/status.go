package backpressure

import (
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

// Status reports every subscriber and every group. A client that has only shared subscriptions is shown in its groups.
func (h *Hub) Status(now time.Duration) (all []stats.Subscriber) {
	h.mu.Lock()
	accounts := slices.Clone(h.accounts)
	h.mu.Unlock()
	// Every connect needs the hub's lock, so it is held for only a few accounts at a time.
	const few = 128
	for some := range slices.Chunk(accounts, few) {
		all = h.appendStatus(all, now, some)
	}
	return all
}

func (h *Hub) appendStatus(all []stats.Subscriber, now time.Duration, accounts []*account) []stats.Subscriber {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, a := range accounts {
		row := a.status(now)
		hasFilters := false
		for _, sub := range a.subscriptions {
			hasFilters = hasFilters || sub.account == a
			if sub.account == a && sub.isGranted {
				row.Filters = append(row.Filters, sub.filter)
			}
		}
		awaitsFilters := row.HasBlock && len(a.subscriptions) == 0
		if hasFilters || awaitsFilters || row.Lag > 0 || row.Missed > 0 {
			all = append(all, row)
		}
	}
	return all
}

func (a *account) status(now time.Duration) stats.Subscriber {
	a.mu.Lock()
	defer a.mu.Unlock()
	row := stats.Subscriber{
		Name:         a.name,
		Username:     a.username,
		Upstream:     a.settings.Upstream.Name,
		Policy:       a.settings.Policy.Name,
		IsGroup:      a.group != nil,
		Connected:    a.isConnected(),
		Delivered:    a.delivered.Load(),
		Missed:       a.missed,
		PerSecond:    float64(a.speed.Load()),
		Backpressure: a.state(),
		HasBlock:     a.hasBlock,
		Observed:     a.isObserved(),
		MaxMessages:  a.limit().Messages,
		MaxBytes:     a.limit().Bytes,
	}
	if a.missed > 0 {
		row.SinceMissed = max(now-a.missedAt, 0)
	}
	if a.group != nil {
		for _, m := range a.group.members {
			row.Members = append(row.Members, m.subscriber.own().name)
		}
	}
	var since time.Duration
	if a.absence != nil {
		row.Lag = a.absence.messages
		since = a.absence.first
	}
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

func (a *account) state() stats.Backpressure {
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
	case a.verdict == tooSlow, act != nil && act.isOutrun:
		return stats.TooSlow
	}
	return stats.Automatic
}
