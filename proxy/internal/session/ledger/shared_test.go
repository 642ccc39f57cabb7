package ledger

import (
	"context"
	"fmt"
	"reflect"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/mqtt-sluice/sluice/internal/mqtttest"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/bridge"
)

// These are the key and the record of a release that knows no usernames. They must open in every later one.
const (
	namelessKey    = "sluice:v1:session:legacy:ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"
	namelessRecord = `{"end":1800000000000,"interval":60,"subscriptions":` +
		`[{"filter":"a/#","id":7,"no_local":true,"retain_as_published":true,"retain_handling":2}]}`
)

var (
	owner  = Key{Upstream: "legacy", ClientID: "abc", Username: "owner"}
	opened = Record{End: noon, Interval: 60, Subscriptions: bridge.NewJournal(
		bridge.Subscription{Filter: "a/#", ID: 7, NoLocal: true, RetainAsPublished: true, RetainHandling: 2},
	)}
)

func writeNameless(t *testing.T, client *redis.Client, ticket uint64, record string) {
	mqtttest.Check(t, client.HSet(t.Context(), namelessKey, "ticket", ticket, "record", record).Err())
}

func TestVersion1OfARecordInRedisStillOpens(t *testing.T) {
	client := connect(t)
	writeNameless(t, client, 1799999000000000, namelessRecord)
	for _, username := range []string{"", "owner"} {
		whose := Key{Upstream: "legacy", ClientID: "abc", Username: username}
		if got, _ := (patient{NewShared(client, "sluice")}).Load(t.Context(), whose); !reflect.DeepEqual(got, opened) {
			t.Errorf("%q got %+v", username, got)
		}
	}
}

func TestReplicasWithAndWithoutUsernamesFollowEachOthersRecords(t *testing.T) {
	client := connect(t)
	s := NewShared(client, "sluice")
	ticket := s.Open(owner, opened)
	mustFlush(t, s)
	copied := client.HGetAll(t.Context(), namelessKey).Val()
	if copied["ticket"] != fmt.Sprint(ticket) || copied["record"] != namelessRecord {
		t.Errorf("an older replica finds %v", copied)
	}

	for record, want := range map[string]time.Time{
		`{"interval":60}`:                     {},
		`{"end":1800000005000,"interval":60}`: noon.Add(5 * time.Second),
		`{"end":1700000000000,"interval":1}`:  noon, // it may be another tenant's
	} {
		writeNameless(t, client, ticket+1, record)
		if r, known := (patient{s}).Load(t.Context(), owner); !known || !r.End.Equal(want) {
			t.Errorf("after an older replica's %s: %+v", record, r)
		}
	}

	// The owner's record is outdated, and stays so once the record that showed it has been replaced.
	s.ticket = ticket + 1
	visit(s, Key{Upstream: "legacy", ClientID: "abc", Username: "tenant"}, Effect{Persists: true}, noon)
	mustFlush(t, s)
	if r, known := (patient{s}).Load(t.Context(), owner); !known || !r.End.IsZero() {
		t.Errorf("after a tenant's visit: %+v", r)
	}
}

func largeRecord(filters int) Record {
	var all []bridge.Subscription
	for i := range filters {
		all = append(all, bridge.Subscription{Filter: fmt.Sprint(i)})
	}
	return Record{Interval: 60, Connected: true, Subscriptions: bridge.NewJournal(all...)}
}

func TestChangesToALargeRecordAreWrittenTogetherAndItsCloseAtOnce(t *testing.T) {
	client := connect(t)
	s := NewShared(client, "p")
	inRedis := func(now time.Time) int {
		mqtttest.Eventually(t, "the writes", func() bool {
			_, err := s.flushDue(t.Context(), now)
			return err == nil
		})
		r, _ := (patient{NewShared(client, "p")}).Load(t.Context(), alice)
		return len(r.Subscriptions)
	}
	before := time.Now()
	ticket := s.Open(alice, largeRecord(100))
	if n := inRedis(before); n != 100 {
		t.Errorf("%d filters after the CONNACK", n)
	}
	s.Update(alice, ticket, largeRecord(101))
	firstDue := time.Now().Add(101 * waitPerFilter)
	s.Update(alice, ticket, largeRecord(1000))
	if n := inRedis(before); n != 100 {
		t.Errorf("%d filters during the wait", n)
	}
	if n := inRedis(firstDue); n != 1000 {
		t.Errorf("%d filters after the wait", n)
	}
	closed := largeRecord(1001)
	s.Update(alice, ticket, closed)
	closed.Connected = false
	s.Update(alice, ticket, closed)
	if n := inRedis(before); n != 1001 {
		t.Errorf("%d filters after the close", n)
	}
}

func TestARecordThatWaitsIsWrittenWithoutAnotherChange(t *testing.T) {
	client := connect(t)
	s := NewShared(client, "p")
	ctx, stop := context.WithCancel(t.Context())
	done := make(chan struct{})
	go func() {
		s.Run(ctx)
		close(done)
	}()
	s.Update(alice, 1, largeRecord(500))
	mqtttest.Eventually(t, "the record", func() bool {
		r, _ := NewShared(client, "p").Load(ctx, alice)
		return len(r.Subscriptions) == 500
	})
	stop()
	<-done
}
