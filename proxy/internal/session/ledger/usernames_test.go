package ledger

import (
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

var (
	alice = Key{Upstream: "u", ClientID: "app", Username: "alice"}
	bob   = Key{Upstream: "u", ClientID: "app", Username: "bob"}
	noon  = time.UnixMilli(1_800_000_000_000)
)

// visit is a connection that comes and goes. Without an end it is a 3.x client's.
func visit(l Ledger, whose Key, effect Effect, end time.Time) {
	r := Record{Timed: !end.IsZero(), Interval: 5, Effect: effect}
	ticket := l.Open(whose, r)
	if r.Timed {
		r.End = end
		l.Update(whose, ticket, r)
	}
}

func mustFlush(t *testing.T, s *Shared) {
	mqtttest.Eventually(t, "the writes", func() bool { return s.flush(t.Context()) == nil })
}

func TestAnEndStandsUnlessTheSessionMayHaveBecomeAnothers(t *testing.T) {
	var (
		tenant  = Effect{Persists: true}
		clean   = Effect{Displaces: true}
		usurper = Effect{Displaces: true, Persists: true}
	)
	client := connect(t)
	for name, c := range map[string]struct {
		bobs    []Effect
		inDoubt bool
	}{
		"a tenant":                   {[]Effect{tenant, tenant}, false},
		"a clean session":            {[]Effect{clean}, false},
		"a takeover":                 {[]Effect{usurper}, true},
		"a takeover, and a return":   {[]Effect{usurper, tenant}, true},
		"a clean and then a new one": {[]Effect{clean, tenant}, true},
	} {
		check := func(kind string, l Ledger, afterAlice, afterBob func()) {
			visit(l, alice, usurper, noon)
			afterAlice()
			if _, known := l.Load(t.Context(), bob); known {
				t.Errorf("%s, %s: bob has alice's record", name, kind)
			}
			for _, effect := range c.bobs {
				visit(l, bob, effect, time.Time{})
			}
			afterBob()
			r, known := l.Load(t.Context(), alice)
			if !known || r.InDoubt != c.inDoubt || r.End.IsZero() != c.inDoubt {
				t.Errorf("%s, %s: alice has %+v", name, kind, r)
			}
			visit(l, alice, usurper, noon)
			afterAlice()
			if r, _ := l.Load(t.Context(), alice); !r.End.Equal(noon) {
				t.Errorf("%s, %s: after her return alice has %+v", name, kind, r)
			}
		}
		nothing := func() {}
		check("local", NewLocal(), nothing, nothing)
		written := NewShared(client, "written "+name)
		flushWritten := func() { mustFlush(t, written) }
		check("in Redis", patient{written}, flushWritten, flushWritten)
		queued := NewShared(client, "queued "+name)
		check("queued for Redis", patient{queued}, func() { mustFlush(t, queued) }, nothing)
	}
}

func TestTheMarksInRedisLastAsLongAsAnyRecord(t *testing.T) {
	client := connect(t)
	s := NewShared(client, "p")
	visit(s, alice, Effect{Persists: true}, noon)
	mustFlush(t, s)
	visit(s, bob, Effect{Displaces: true}, time.Time{})
	mustFlush(t, s)
	marksKey := s.clientName(keyOf(alice))
	if left := client.TTL(t.Context(), marksKey).Val(); left < keptAfterEnd-time.Hour {
		t.Errorf("they last %v", left)
	}

	mqtttest.Check(t, client.Del(t.Context(), marksKey).Err())
	for _, when := range []string{"evicted", "written anew"} {
		if r, known := (patient{s}).Load(t.Context(), alice); !known || !r.End.IsZero() {
			t.Errorf("with the marks %s, alice has %+v", when, r)
		}
		visit(s, bob, Effect{Persists: true}, time.Time{})
		mustFlush(t, s)
	}
}
