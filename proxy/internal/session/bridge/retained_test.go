package bridge

import (
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func grant(f *Filters, filter string, handling byte) {
	f.Subscribe(Subscription{Filter: filter, RetainHandling: handling})
	f.Answered(filter, true)
}

// The broker in this test sends a copy for each SUBSCRIBE, as late as it likes and in any order.
func TestTheClientGetsAsManyRetainedMessagesAsFromAnMQTT5Broker(t *testing.T) {
	matches := map[string][]string{"a": {"a"}, "a/b": {"a/b"}, "+": {"a", "c"}, "a/#": {"a", "a/b"}, "#": {"a", "a/b", "c"}}
	rapid.Check(t, func(t *rapid.T) {
		var (
			f      Filters
			queued []string
		)
		subscribed := map[string]bool{}
		missing := map[string]int{}
		send := func(i int) {
			if !f.SkipsRetained([]byte(queued[i]), false) {
				missing[queued[i]]--
			}
			queued = slices.Delete(queued, i, i+1)
		}
		for range rapid.IntRange(1, 30).Draw(t, "steps") {
			filter := rapid.SampledFrom([]string{"a", "a/b", "+", "a/#", "#"}).Draw(t, "filter")
			handling := rapid.ByteRange(0, 2).Draw(t, "handling")
			switch rapid.SampledFrom([]string{"granted", "refused", "left", "send"}).Draw(t, "step") {
			case "granted":
				grant(&f, filter, handling)
				wanted := handling == sendRetained || (handling == sendRetainedIfNew && !subscribed[filter])
				subscribed[filter] = true
				for _, name := range matches[filter] {
					queued = append(queued, name)
					if wanted {
						missing[name]++
					}
				}
			case "refused":
				f.Subscribe(Subscription{Filter: filter, RetainHandling: handling})
				f.Answered(filter, false)
			case "left":
				f.Leaving(filter)
				f.Left(filter)
				subscribed[filter] = false
			case "send":
				if len(queued) > 0 {
					send(rapid.IntRange(0, len(queued)-1).Draw(t, "which"))
				}
			}
		}
		for len(queued) > 0 {
			send(0)
		}
		for name, n := range missing {
			if n != 0 {
				t.Errorf("%s is short of %d copies", name, n)
			}
		}
	})
}

func TestInDoubtARetainedMessageIsDelivered(t *testing.T) {
	declined := Subscription{Filter: "t", RetainHandling: sendRetainedIfNew}
	for name, prepare := range map[string]func(f *Filters){
		"the first of two SUBSCRIBEs was refused": func(f *Filters) {
			f.Subscribe(declined)
			f.Subscribe(declined)
			f.Answered("t", false)
			f.Answered("t", true)
		},
		"the declined copy has come already": func(f *Filters) {
			grant(f, "t", sendNoRetained)
			f.SkipsRetained([]byte("t"), false)
		},
		"the broker never answered the SUBSCRIBE in the record": func(f *Filters) {
			var earlier Filters
			earlier.Subscribe(declined)
			f.Resume(earlier.Journal(), true)
			grant(f, "t", sendRetainedIfNew)
		},
		"an earlier connection's copies are still coming": func(f *Filters) {
			f.Resume(NewJournal(declined), true)
			grant(f, "t", sendRetainedIfNew)
			f.SkipsRetained([]byte("other"), true)
		},
		"there are too many topics to count": func(f *Filters) {
			grant(f, "#", sendRetained)
			for i := range maxCountedTopics {
				f.SkipsRetained(fmt.Append(nil, i), false)
			}
			grant(f, "t", sendNoRetained)
		},
		"there have been too many filters to count": func(f *Filters) {
			grant(f, "t", sendNoRetained)
			for i := range maxFilters {
				grant(f, fmt.Sprint(i), sendRetained)
			}
			grant(f, "#", sendRetained)
		},
	} {
		var f Filters
		prepare(&f)
		if f.SkipsRetained([]byte("t"), false) {
			t.Errorf("skipped, though %s", name)
		}
	}
}

func TestAnyNumberOfRetainedMessagesCanBeDeclinedInBoundedMemory(t *testing.T) {
	var f Filters
	grant(&f, "#", sendNoRetained)
	for i := range 3 * maxCountedTopics {
		if !f.SkipsRetained(fmt.Append(nil, i), false) {
			t.Fatalf("message %d was delivered", i)
		}
	}
	if len(f.retained.byTopic) > maxCountedTopics {
		t.Errorf("%d topics are counted", len(f.retained.byTopic))
	}
}
