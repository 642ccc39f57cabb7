package bridge

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/mqtt-sluice/sluice/codec"
	_ "github.com/mqtt-sluice/sluice/internal/mqtttest/seeded"
)

// sample is version 1 as brokers have it, and as docs/envelope.md shows it. It must open in every release.
const sample = "f5534c55" + "01" + "07" + "0000003c" + "000001a3185c5000" + "0102030405060708" + "00000007" + "2600016b000176" + "6869"

func TestVersion1OfTheEnvelopeNeverChanges(t *testing.T) {
	stored, _ := hex.DecodeString(sample)
	want := Envelope{
		Properties: codec.Properties(nil).WithUser([]byte("k"), []byte("v")),
		HasExpiry:  true, Expiry: 60, Sent: 1_800_000_000_000, Retain: true, Sender: 0x0102030405060708,
	}
	if e, payload, ok := Open(stored); !ok || string(payload) != "hi" || !reflect.DeepEqual(e, want) {
		t.Errorf("opened as %+v and %q", e, payload)
	}
	if got := append(want.Append(nil), "hi"...); !bytes.Equal(got, stored) {
		t.Errorf("written as %x", got)
	}
	if got := SenderID("abc"); got != 0xba7816bf8f01cfea {
		t.Errorf("a sender is %x", got)
	}
	for age, left := range map[time.Duration]string{-time.Hour: "60 false", 59999 * time.Millisecond: "1 false", time.Minute: "0 true"} {
		if got := fmt.Sprint(want.Remaining(time.UnixMilli(want.Sent).Add(age))); got != left {
			t.Errorf("after %v: %s", age, got)
		}
	}
}

func TestAnEnvelopeThatCannotBeReadIsNotOpened(t *testing.T) {
	for _, text := range []string{
		"f5534c55" + "02" + sample[10:], "f5534c55" + "0108" + "00000000", sample[:40], "f5534c55" + "0100" + "00000009" + "0101",
		"f5534c55" + "0100" + "00000003" + "230001", "f5534c55" + "0100" + "00000004" + "030001ff",
	} {
		stored, _ := hex.DecodeString(text)
		if _, _, ok := Open(stored); ok {
			t.Errorf("%s was opened", text)
		}
	}
}

func FuzzEnvelope(f *testing.F) {
	stored, _ := hex.DecodeString(sample)
	f.Add(stored)
	f.Fuzz(func(t *testing.T, stored []byte) {
		if _, payload, ok := Open(append(new(Envelope).Append(nil), stored...)); !ok || !bytes.Equal(payload, stored) {
			t.Fatal("it does not come out as it went in")
		}
		e, payload, ok := Open(stored)
		if !ok {
			return
		}
		again, rest, _ := Open(append(e.Append(nil), payload...))
		if left, _ := e.Remaining(time.Unix(1_800_000_000, 0)); !LooksWrapped(stored) || !reflect.DeepEqual(e, again) || !bytes.Equal(rest, payload) || left > e.Expiry {
			t.Fatalf("%+v became %+v", e, again)
		}
	})
}

func TestTheTreeMatchesAsEachFilterWouldByItself(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var f Filters
		f.Subscribe(Subscription{Filter: "unrelated", ID: 1})
		ids, filters := map[string]uint32{}, rapid.StringMatching(`(\$share/[gh]/)?((a|\$b|\+|)/){0,2}(a|\$b|\+|#)`)
		for i, filter := range rapid.SliceOfN(filters, 1, 30).Draw(t, "filters") {
			if i%3 == 2 {
				f.Leaving(filter)
				f.Left(filter)
				delete(ids, filter)
			} else {
				ids[filter] = uint32(i + 2)
				f.Subscribe(Subscription{Filter: filter, ID: ids[filter]})
				f.Answered(filter, true)
			}
		}
		topic := rapid.StringMatching(`((a|\$b|c|)/){0,3}(a|\$b|c)`).Draw(t, "topic")
		var want []uint32
		for filter, id := range ids {
			filter = regexp.MustCompile(`^\$share/./`).ReplaceAllString(filter, "")
			pattern := strings.NewReplacer("$", `\$`, "+", "[^/]*", "/#", "(/.*)?", "#", ".*").Replace(filter)
			if hidden := topic[0] == '$' && strings.ContainsAny(filter[:1], "+#"); !hidden && regexp.MustCompile("^"+pattern+"$").MatchString(topic) {
				want = append(want, id)
			}
		}
		if slices.Sort(want); !slices.Equal(f.Match([]byte(topic), Message{}).IDs, want) {
			t.Fatalf("got %v, want %v", f.Match([]byte(topic), Message{}).IDs, want)
		}
		for filter := range ids {
			f.Leaving(filter)
			f.Left(filter)
		}
		f.tree.Remove("unrelated", f.entries["unrelated"])
		if f.size != cost("unrelated") || !f.tree.Empty() {
			t.Fatal("something is left")
		}
	})
}

func TestAFullTableRefusesOptionsAndThenDoubtsItself(t *testing.T) {
	var f Filters
	for i := range maxFilters {
		f.Subscribe(Subscription{Filter: fmt.Sprint(i), NoLocal: true})
		f.Answered(fmt.Sprint(i), true)
	}
	f.Subscribe(Subscription{Filter: "7"})
	f.Answered("7", false)
	if f.Subscribe(Subscription{Filter: "#", ID: 1}) || !f.Match([]byte("7"), Message{Own: true}).AllNoLocal {
		t.Error("one too many was taken, or a refused change stands")
	}
	if !f.Subscribe(Subscription{Filter: "#"}) || f.Match([]byte("7"), Message{Own: true}).AllNoLocal {
		t.Error("a plain filter was refused, or its messages are skipped")
	}
}

func BenchmarkMatch(b *testing.B) {
	for _, n := range []int{1, 1000} {
		b.Run(fmt.Sprint(n, " filters"), func(b *testing.B) {
			var f Filters
			for i := range n {
				f.Subscribe(Subscription{Filter: fmt.Sprintf("site/%d/+/state", i), ID: 1})
			}
			for topic := []byte("site/0/pump/state"); b.Loop(); {
				f.Match(topic, Message{})
			}
		})
	}
}

func TestAliasesKeepToTheirMaximumAndCountTheirSize(t *testing.T) {
	in := InboundAliases{Maximum: 1000}
	for _, alias := range []uint16{0, 1001} {
		if _, ok := in.Resolve(alias, []byte("t")); ok {
			t.Errorf("alias %d was taken", alias)
		}
	}
	if _, ok := in.Resolve(1000, nil); ok || in.Size() != 0 {
		t.Error("an alias that was never set has a topic, or a size")
	}
	long := bytes.Repeat([]byte("x"), 4096)
	for range 3 {
		in.Resolve(1000, long)
	}
	if got, _ := in.Resolve(1000, nil); !bytes.Equal(got, long) || in.Size() != len(long)+aliasOverhead {
		t.Errorf("a topic of %d bytes in a table of %d", len(got), in.Size())
	}

	var out OutboundAliases
	for i := range 101 {
		if alias, _ := out.Assign(fmt.Append(nil, i), 100); int(alias) != (i+1)%101 {
			t.Errorf("topic %d has alias %d", i, alias)
		}
	}
}
