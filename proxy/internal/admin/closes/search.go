package closes

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/internal/plaintext"
	"github.com/mqtt-sluice/sluice/internal/selector"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/admission/flapping"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

const (
	// A device that comes back over a dead link takes itself over too, but seldom this often.
	sharedTakeovers = 3
	takeoverWindow  = 10 * time.Minute

	maxFlapping = 100
	maxSources  = 4
)

// choose returns the closes that pass a filter, newest first.
func (l *Log) choose(f adminapi.Filter) []*Close {
	f.ClientID = clipAll(f.ClientID)
	f.Username = clipAll(f.Username)
	wanted := selector.Parse(f.ClientID, f.Username, f.Source)
	return slices.DeleteFunc(l.newestFirst(), func(c *Close) bool {
		return !wanted.Fits(selector.Client{ID: c.ClientID, Username: c.Username, Source: c.Source.Addr()})
	})
}

// clipAll lets a long name, given in full, find the part of it that was kept.
func clipAll(names []string) (clipped []string) {
	for _, name := range names {
		clipped = append(clipped, plaintext.Clip(name))
	}
	return clipped
}

// Find answers a query, but for the flapping identifiers.
func (l *Log) Find(q adminapi.ClosesQuery) adminapi.Closes {
	chosen := slices.DeleteFunc(l.choose(q.Filter), func(c *Close) bool { return !selector.AnyGlob(q.Reason, c.Reason.String()) })
	page := adminapi.Closes{Total: len(chosen), Offset: q.Offset, Closes: []adminapi.Close{}}
	chosen = chosen[min(q.Offset, len(chosen)):]
	for _, c := range chosen[:min(q.Limit, len(chosen))] {
		page.Closes = append(page.Closes, c.describe())
	}
	return page
}

func (c *Close) describe() adminapi.Close {
	described := adminapi.Close{
		Time: c.At.UTC(), Seconds: c.Lasted.Round(time.Millisecond).Seconds(),
		ClientID: c.ClientID, Username: c.Username, Source: c.Source.String(), Listener: c.Listener, Policy: c.Policy,
		Accepted: c.Accepted, Reason: c.Reason.String(), Routine: c.Reason.Routine(), Detail: c.Detail,
	}
	if c.NewSource.IsValid() {
		described.NewSource = c.NewSource.String()
	}
	return described
}

// Flapping lists the identifiers that are paused, that keep being taken over, or that an empty flapping block would pause.
// Only accepted connections count, so that nobody can put another's identifier on the list.
func (l *Log) Flapping(now time.Time, f adminapi.Filter, pauses []flapping.Pause) []adminapi.Flapping {
	usual := policy.DefaultFlapping()
	byID := map[string]*adminapi.Flapping{}
	for _, c := range l.choose(f) {
		if !c.Accepted {
			continue
		}
		row := byID[c.ClientID]
		if row == nil {
			row = &adminapi.Flapping{ClientID: c.ClientID, Sources: []string{}}
			byID[c.ClientID] = row
		}
		countClose(row, c, now.Sub(c.At), usual.Per)
	}
	for _, pause := range pauses {
		if row := byID[pause.ClientID]; row != nil {
			row.PausedUntil = pause.Until.UTC()
			row.Observed = pause.Observed
		}
	}
	listed := []adminapi.Flapping{}
	for _, row := range byID {
		row.Shared = row.Takeovers >= sharedTakeovers
		if row.Shared || row.Connects >= usual.Connects || !row.PausedUntil.IsZero() {
			listed = append(listed, *row)
		}
	}
	slices.SortFunc(listed, func(a, b adminapi.Flapping) int {
		return cmp.Or(cmp.Compare(b.Connects, a.Connects), cmp.Compare(b.Takeovers, a.Takeovers), strings.Compare(a.ClientID, b.ClientID))
	})
	return listed[:min(len(listed), maxFlapping)]
}

func countClose(row *adminapi.Flapping, c *Close, age, connectWindow time.Duration) {
	if age > takeoverWindow {
		return
	}
	if age <= connectWindow {
		row.Connects++
	}
	if c.Reason == reason.TakenOver {
		row.Takeovers++
	}
	source := c.Source.Addr().Unmap().String()
	if len(row.Sources) < maxSources && !slices.Contains(row.Sources, source) {
		row.Sources = append(row.Sources, source)
	}
}
