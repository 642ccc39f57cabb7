package top

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
)

var subjectOf = map[adminapi.By]subject{
	adminapi.ByTopic: topics, adminapi.ByClientID: clients, adminapi.ByUsername: usernames, adminapi.BySource: sources,
}

var figureOf = map[adminapi.Rank]func(*adminapi.TopRow) int64{
	adminapi.RankMessages:       func(r *adminapi.TopRow) int64 { return r.Sent.Messages },
	adminapi.RankBytes:          func(r *adminapi.TopRow) int64 { return r.Sent.Bytes },
	adminapi.RankConnects:       func(r *adminapi.TopRow) int64 { return r.Connects },
	adminapi.RankDelivered:      func(r *adminapi.TopRow) int64 { return r.Delivered.Messages },
	adminapi.RankDeliveredBytes: func(r *adminapi.TopRow) int64 { return r.Delivered.Bytes },
}

// Report answers a query whose By and Rank are among adminapi's constants.
func (c *Counter) Report(q adminapi.TopQuery) adminapi.Top {
	c.mu.Lock()
	defer c.mu.Unlock()
	age := time.Since(c.started)
	inPeriod := time.Since(c.periodBegan)
	// Rates are taken over this period and the one before, and over a second at least.
	rateTime := max(min(age, period+inPeriod), time.Second)
	report := adminapi.Top{By: q.By, Rank: q.Rank, Seconds: tenths(min(age, (periods-1)*period+inPeriod).Seconds())}

	all := c.sum(subjectOf[q.By])
	report.Rows = leaders(all.rows(rateTime), q)
	report.Total = all.total.activity(rateTime)
	switch q.By {
	case adminapi.ByTopic:
		report.Prefixes = leaders(c.sum(prefixes).rows(rateTime), q)
	case adminapi.ByUsername: // those tables leave out the clients that have none
		report.Total = c.sum(clients).total.activity(rateTime)
	}
	return report
}

// sum is the tables of one subject, added up over the shards.
type sum struct {
	total  tally
	byName map[string]*tally
}

type tally struct {
	minute, recent [activities]struct{ messages, bytes int64 }
	// The best of the shards' candidates for the topic's main sender, with its messages and everybody's.
	sender   string
	own, all float64
}

func (c *Counter) sum(of subject) *sum {
	all := &sum{byName: map[string]*tally{}}
	for i := range c.shards {
		for a := range activities {
			c.shards[i].addTo(all, a, of)
		}
	}
	return all
}

func (s *Shard) addTo(all *sum, a activity, of subject) {
	s.mu.Lock()
	defer s.mu.Unlock()
	t := &s.tables[a][of]
	if t.sets == nil {
		return
	}
	all.total.add(a, &t.total, s.slot)
	for i := range t.sets {
		for _, e := range t.sets[i].entries {
			if e == nil {
				continue
			}
			named := all.byName[string(e.name)]
			if named == nil {
				named = new(tally)
				all.byName[string(e.name)] = named
			}
			named.add(a, &e.counts, s.slot)
			named.addSender(&e.sender)
		}
	}
}

func (t *tally) add(a activity, c *counts, present int) {
	previous := (present + periods - 1) % periods
	for slot, n := range c {
		t.minute[a].messages += n.messages
		t.minute[a].bytes += n.bytes
		if slot == present || slot == previous {
			t.recent[a].messages += n.messages
			t.recent[a].bytes += n.bytes
		}
	}
}

func (t *tally) addSender(m *majority) {
	t.all += m.all
	switch {
	case t.sender == string(m.name): // it has reconnected to another event loop
		t.own += m.own
	case m.own > t.own:
		t.sender = string(m.name)
		t.own = m.own
	}
}

func (t *tally) activity(rateTime time.Duration) adminapi.Activity {
	traffic := func(a activity) adminapi.Traffic {
		return adminapi.Traffic{
			Messages:          t.minute[a].messages,
			Bytes:             t.minute[a].bytes,
			MessagesPerSecond: tenths(float64(t.recent[a].messages) / rateTime.Seconds()),
			BytesPerSecond:    tenths(float64(t.recent[a].bytes) / rateTime.Seconds()),
		}
	}
	return adminapi.Activity{Sent: traffic(sent), Delivered: traffic(delivered), Connects: t.minute[connects].messages}
}

func tenths(x float64) float64 { return math.Round(x*10) / 10 }

func (s *sum) rows(rateTime time.Duration) []*adminapi.TopRow {
	rows := make([]*adminapi.TopRow, 0, len(s.byName))
	for name, t := range s.byName {
		row := &adminapi.TopRow{Name: name, Activity: t.activity(rateTime)}
		if t.own > t.all/2 {
			row.Sender = t.sender
		}
		rows = append(rows, row)
	}
	return rows
}

// leaders returns the first rows in the query's rank, or in each rank if it names none.
func leaders(rows []*adminapi.TopRow, q adminapi.TopQuery) []adminapi.TopRow {
	chosen := map[*adminapi.TopRow]bool{}
	for rank, figure := range figureOf {
		if q.Rank != rank && q.Rank != adminapi.RankAny {
			continue
		}
		slices.SortFunc(rows, louderFirst(rank))
		for _, row := range rows[:min(q.Limit, len(rows))] {
			if figure(row) > 0 {
				chosen[row] = true
			}
		}
	}
	ordered := []adminapi.TopRow{}
	for _, row := range slices.SortedFunc(maps.Keys(chosen), louderFirst(cmp.Or(q.Rank, adminapi.RankMessages))) {
		ordered = append(ordered, *row)
	}
	return ordered
}

func louderFirst(rank adminapi.Rank) func(a, b *adminapi.TopRow) int {
	figure := figureOf[rank]
	return func(a, b *adminapi.TopRow) int {
		return cmp.Or(
			cmp.Compare(figure(b), figure(a)),
			cmp.Compare(b.Connects, a.Connects),
			cmp.Compare(b.Delivered.Messages, a.Delivered.Messages),
			strings.Compare(a.Name, b.Name),
		)
	}
}
