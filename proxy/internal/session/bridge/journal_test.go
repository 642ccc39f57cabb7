package bridge

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestEverySnapshotOfTheJournalStaysAsItWasTaken(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var (
			f         Filters
			snapshots []Journal
			expected  [][]Subscription
		)
		model := map[string]Subscription{}
		for id := range uint32(rapid.IntRange(1, 60).Draw(t, "steps")) {
			s := Subscription{Filter: rapid.StringMatching(`[a-e]`).Draw(t, "filter"), ID: id}
			switch rapid.SampledFrom([]string{"granted", "refused", "left"}).Draw(t, "step") {
			case "granted":
				f.Subscribe(s)
				f.Answered(s.Filter, true)
				model[s.Filter] = s
			case "refused":
				f.Subscribe(s)
				f.Answered(s.Filter, false)
			case "left":
				f.Leaving(s.Filter)
				f.Left(s.Filter)
				delete(model, s.Filter)
			}
			snapshots = append(snapshots, f.Journal())
			expected = append(expected, slices.SortedFunc(maps.Values(model), func(a, b Subscription) int { return cmp.Compare(a.Filter, b.Filter) }))
		}
		for i, snapshot := range snapshots {
			if got := snapshot.Current(); !slices.Equal(got, expected[i]) || len(snapshot) > 2*(len(got)+1) {
				t.Fatalf("after step %d, %d changes leave %v, want %v", i, len(snapshot), got, expected[i])
			}
		}
	})
}

func TestSubscribingCopiesFewFiltersHoweverManyThereAre(t *testing.T) {
	var f Filters
	last := f.Journal()
	copied := 0
	// A journal that starts elsewhere than the last one has been copied or rebuilt.
	snapshot := func() {
		j := f.Journal()
		if len(j) > 0 && len(last) > 0 && &j[0] != &last[0] {
			copied += len(j)
		}
		last = j
	}
	for i := range maxFilters {
		f.Subscribe(Subscription{Filter: fmt.Sprint(i), ID: 1})
		f.Answered(fmt.Sprint(i), true)
		snapshot()
	}
	for i := range maxFilters {
		f.Leaving(fmt.Sprint(i))
		f.Left(fmt.Sprint(i))
		snapshot()
	}
	if perRequest := copied / (2 * maxFilters); perRequest > 16 {
		t.Errorf("each request copied %d filters", perRequest)
	}
}

func BenchmarkSubscribeAndUnsubscribe(b *testing.B) {
	for _, n := range []int{40, 4000} {
		b.Run(fmt.Sprint(n, " filters"), func(b *testing.B) {
			var f Filters
			for i := range n {
				f.Subscribe(Subscription{Filter: fmt.Sprintf("site/%d/+/state", i), ID: 1})
			}
			for b.Loop() {
				f.Subscribe(Subscription{Filter: "one/more", ID: 1})
				f.Answered("one/more", true)
				f.Journal()
				f.Leaving("one/more")
				f.Left("one/more")
				f.Journal()
			}
		})
	}
}
