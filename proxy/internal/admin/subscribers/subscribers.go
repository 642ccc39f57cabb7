// Package subscribers says which subscribers are worst off, why, and what would help. It knows nothing of HTTP.
package subscribers

import (
	"cmp"
	"strings"
	"time"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

// lossWarningTime is for how long after its last loss a subscriber is warned of.
const lossWarningTime = 15 * time.Minute

// HasRecentLoss reports whether a subscriber has missed messages of late.
func HasRecentLoss(s *stats.Subscriber) bool { return s.Missed > 0 && s.SinceMissed < lossWarningTime }

// IsInTrouble reports whether a subscriber deserves a warning.
func IsInTrouble(s *stats.Subscriber) bool {
	return HasRecentLoss(s) || s.Backpressure == stats.GivenUp
}

// WorstFirst orders by recent loss, then puts first those that are given up, and then orders by lag.
func WorstFirst(a, b *stats.Subscriber) int {
	return cmp.Or(cmp.Compare(recentLoss(b), recentLoss(a)), cmp.Compare(givenUp(b), givenUp(a)), FurthestBehindFirst(a, b))
}

// FurthestBehindFirst orders by lag.
func FurthestBehindFirst(a, b *stats.Subscriber) int {
	return cmp.Or(cmp.Compare(b.Lag, a.Lag), cmp.Compare(b.Missed, a.Missed), ByName(a, b))
}

// ByName orders by client identifier.
func ByName(a, b *stats.Subscriber) int {
	return cmp.Or(strings.Compare(a.Name, b.Name), strings.Compare(a.Upstream, b.Upstream))
}

func recentLoss(s *stats.Subscriber) int64 {
	if HasRecentLoss(s) {
		return s.Missed
	}
	return 0
}

func givenUp(s *stats.Subscriber) int {
	if s.Backpressure == stats.GivenUp {
		return 1
	}
	return 0
}

// Rows returns subscribers as the admin port's JSON has them.
func Rows(chosen []*stats.Subscriber) []adminapi.Subscriber {
	rows := []adminapi.Subscriber{}
	for _, s := range chosen {
		row := adminapi.Subscriber{
			ClientID: s.Name, Username: s.Username, Policy: s.Policy, Connected: s.Connected, Filters: append([]string{}, s.Filters...),
			Lag: s.Lag, LagSeconds: s.LagAge.Seconds(), Delivered: s.Delivered, Missed: s.Missed, Backpressure: string(s.Backpressure),
		}
		if s.IsGroup {
			row.Members = append([]string{}, s.Members...)
		}
		rows = append(rows, row)
	}
	return rows
}
