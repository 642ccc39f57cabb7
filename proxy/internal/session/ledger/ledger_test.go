package ledger

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/mqtt-sluice/sluice/internal/mqtttest"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/bridge"
)

func TestOnlyTheNewestConnectionSetsTheEnd(t *testing.T) {
	ended := Record{Timed: true, Interval: 5, End: time.UnixMilli(1_800_000_000_000)}
	check := func(t *testing.T, older, newer Ledger, flush func()) {
		first := older.Open(Key{Upstream: "u", ClientID: "c"}, Record{Timed: true, Interval: 5})
		time.Sleep(time.Millisecond) // tickets count microseconds
		second := newer.Open(Key{Upstream: "u", ClientID: "c"}, Record{Timed: true, Interval: 5})
		older.Update(Key{Upstream: "u", ClientID: "c"}, first, ended)
		flush()
		if r, known := older.Load(t.Context(), Key{Upstream: "u", ClientID: "c"}); !known || !r.End.IsZero() {
			t.Errorf("after the older one's close: %+v", r)
		}
		newer.Update(Key{Upstream: "u", ClientID: "c"}, second, ended)
		flush()
		if r, _ := older.Load(t.Context(), Key{Upstream: "u", ClientID: "c"}); !r.End.Equal(ended.End) {
			t.Errorf("after the newer one's close: %+v", r)
		}
		if _, known := older.Load(t.Context(), Key{Upstream: "other", ClientID: "c"}); known {
			t.Error("another upstream knows it")
		}
	}
	t.Run("local", func(t *testing.T) {
		l := NewLocal()
		check(t, l, l, func() {})
	})
	t.Run("shared", func(t *testing.T) {
		client := connect(t)
		a, b := NewShared(client, "p"), NewShared(client, "p")
		check(t, patient{a}, b, func() {
			mqtttest.Eventually(t, "the writes", func() bool { return b.flush(t.Context()) == nil && a.flush(t.Context()) == nil })
		})
	})
}

func connect(t *testing.T) *redis.Client {
	client := redis.NewClient(&redis.Options{Addr: mqtttest.Redis(t).Address})
	t.Cleanup(func() { _ = client.Close() })
	mqtttest.Check(t, client.Ping(t.Context()).Err())
	return client
}

// patient gives a busy machine more than one try at Load's short wait.
type patient struct{ *Shared }

func (p patient) Load(ctx context.Context, whose Key) (r Record, known bool) {
	for tries := 0; tries < 3 && !known; tries++ {
		r, known = p.Shared.Load(ctx, whose)
	}
	return r, known
}

func TestASessionResumedWithAnExpiryOf0GetsItsEnd(t *testing.T) {
	l := NewLocal()
	l.Update(Key{Upstream: "u", ClientID: "c"}, l.Open(Key{Upstream: "u", ClientID: "c"}, Record{Timed: true}), Record{Timed: true, End: time.Now()})
	if r, _ := l.Load(t.Context(), Key{Upstream: "u", ClientID: "c"}); r.End.IsZero() {
		t.Error("it has none")
	}
}

func TestTheLocalTableIsBoundedAndWhatItForgetsIsKept(t *testing.T) {
	l := NewLocal()
	forgotten := l.Open(Key{Upstream: "u", ClientID: "first"}, Record{Timed: true, Interval: 5})
	large := Record{Timed: true, Interval: 5, Subscriptions: bridge.NewJournal(bridge.Subscription{Filter: string(make([]byte, 60_000))})}
	for i := range 2000 {
		l.Open(Key{Upstream: "u", ClientID: fmt.Sprint(i)}, large)
		l.Open(Key{Upstream: "u", ClientID: fmt.Sprint("clean", i)}, Record{})
	}
	l.Update(Key{Upstream: "u", ClientID: "first"}, forgotten, Record{Timed: true, Interval: 5, End: time.Now()})
	if _, known := l.Load(t.Context(), Key{Upstream: "u", ClientID: "first"}); known || l.table.bytes > maxBytes || l.table.Len() != maxBytes/large.size() {
		t.Errorf("known: %v, with %d records of %d bytes", known, l.table.Len(), l.table.bytes)
	}
	if len(l.table.clients) != l.table.Len() {
		t.Errorf("%d records have marks for %d clients", l.table.Len(), len(l.table.clients))
	}
}
