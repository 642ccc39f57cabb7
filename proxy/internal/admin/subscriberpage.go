package admin

import (
	"fmt"
	"slices"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/internal/figure"
	"github.com/mqtt-sluice/sluice/internal/plaintext"
	"github.com/mqtt-sluice/sluice/proxy/internal/admin/subscribers"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

// How many subscribers the summary warns of by name, and how many it lists as furthest behind.
const (
	warnedSubscribers = 3
	behindSubscribers = 5
)

// firstSubscribers returns the first few in some order of those that are wanted.
func firstSubscribers(all []stats.Subscriber, size int, order func(a, b *stats.Subscriber) int, wanted func(*stats.Subscriber) bool) part[*stats.Subscriber] {
	best := leaders[stats.Subscriber]{size: size, compare: order}
	for i := range all {
		if wanted(&all[i]) {
			best.offer(&all[i])
		}
	}
	return part[*stats.Subscriber]{Rows: best.first, Total: best.offered}
}

// subscriberWarnings names the worst of those in trouble, and counts the rest.
func (m *moment) subscriberWarnings() (warnings []string, advice []adminapi.Advice) {
	troubled := firstSubscribers(m.subscribers, warnedSubscribers, subscribers.WorstFirst, subscribers.IsInTrouble)
	advice = subscribers.Advise(troubled.Rows, &m.status)
	warnings = []string{}
	for _, a := range advice {
		warnings = append(warnings, a.Warning)
	}
	if rest := troubled.Total - len(troubled.Rows); rest > 0 {
		warnings = append(warnings, fmt.Sprintf("Not named here: %s with a recent loss or given up. `sluice subscribers` lists them all.",
			figure.Count(float64(rest), "other subscriber")))
	}
	return warnings, advice
}

func (m *moment) furthestBehind() []adminapi.Subscriber {
	isBehind := func(s *stats.Subscriber) bool { return s.Lag > 0 }
	return subscribers.Rows(firstSubscribers(m.subscribers, behindSubscribers, subscribers.FurthestBehindFirst, isBehind).Rows)
}

func (m *moment) worstSubscribers() part[*stats.Subscriber] {
	return firstSubscribers(m.subscribers, shortRows, subscribers.WorstFirst, func(*stats.Subscriber) bool { return true })
}

// subscriberCard is a client's own subscriptions, or one of its groups, on its page.
type subscriberCard struct {
	*stats.Subscriber
	Advice []adminapi.Advice // none or one
}

// subscriberCards takes an identifier that has been clipped.
func subscriberCards(id string, all []stats.Subscriber, status *stats.Status) (cards []subscriberCard) {
	isClient := func(name string) bool { return plaintext.Clip(name) == id }
	own := firstSubscribers(all, shortRows, subscribers.WorstFirst, func(s *stats.Subscriber) bool { return isClient(s.Name) })
	groups := firstSubscribers(all, shortRows, subscribers.WorstFirst, func(s *stats.Subscriber) bool { return slices.ContainsFunc(s.Members, isClient) })
	for _, s := range slices.Concat(own.Rows, groups.Rows) {
		card := subscriberCard{Subscriber: s}
		if subscribers.IsInTrouble(s) {
			card.Advice = subscribers.Advise([]*stats.Subscriber{s}, status)
		}
		cards = append(cards, card)
	}
	return cards
}
