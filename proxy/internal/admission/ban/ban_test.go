package ban

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/redis/go-redis/v9"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/internal/mqtttest"
	"github.com/mqtt-sluice/sluice/policy"
)

func named(clientID string) Target { return Target{Selector: adminapi.Selector{ClientID: clientID}} }

func TestASelectorIsExactUnlessItIsAGlobAndNeverFitsEverybody(t *testing.T) {
	client := policy.Client{ID: "pump-7", Username: "plant", Source: netip.MustParseAddr("::ffff:192.0.2.9")}
	for selector, want := range map[adminapi.Selector]string{
		{ClientID: "pump-7"}:                                 "true",
		{ClientID: "pump-*"}:                                 "false",
		{ClientID: "*"}:                                      "false",
		{ClientID: "pump-*", Glob: true}:                     "true",
		{ClientID: "pump-7", Username: "office"}:             "false",
		{ClientID: "*", Username: "plant", Glob: true}:       "true",
		{Source: "192.0.2.9"}:                                "true",
		{Source: "::ffff:192.0.2.1/120"}:                     "true",
		{Source: "192.0.2.16/28"}:                            "false",
		{Source: "192.0.2.9:1883"}:                           "without a port",
		{Source: "0.0.0.0/0"}:                                "every client",
		{ClientID: "**", Username: "*", Glob: true}:          "every client",
		{ClientID: "*", Source: "::ffff:0:0/96", Glob: true}: "every client",
		{Glob: true}:                                         "say whom",
	} {
		target, err := NewTarget(selector)
		got := fmt.Sprint(err)
		if err == nil {
			got = fmt.Sprint(target.Fits(client))
		}
		if !strings.Contains(got, want) {
			t.Errorf("%v: got %s, want %s", selector, got, want)
		}
	}
}

func TestBansAreBoundedAndEndByThemselves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := NewList()
		add := func(clientID string, want error) {
			t.Helper()
			_, err := l.Add(time.Now(), named(clientID), time.Hour)
			if !errors.Is(err, want) {
				t.Fatalf("banning %.20s: %v", clientID, err)
			}
		}
		var others []*Ban
		for i := range maxRecords + 10 {
			since := time.Now().Add(-time.Duration(i) * time.Millisecond)
			until := time.Now().Add(time.Hour)
			others = append(others, &Ban{Target: named(fmt.Sprint(i)), Since: since, Until: until, keepUntil: until})
		}
		l.merge(time.Now(), others[:MaxBans-1])
		add(strings.Repeat("x", MaxName+1), ErrTooLong)
		add("last", nil)
		add("one more", ErrFull)
		add("last", nil)
		_, all := l.merge(time.Now(), others)
		if len(all) != maxRecords || l.Find(policy.Client{ID: "last"}) == nil {
			t.Fatalf("%d records", len(all))
		}
		time.Sleep(time.Hour)
		if b := l.Find(policy.Client{ID: "last"}); b != nil {
			t.Errorf("%v has not ended", b)
		}
		add("one more", nil)
		if len(l.records) != 1 {
			t.Errorf("%d records are left", len(l.records))
		}
	})
}

type replica struct {
	*Shared
	enforced []string
}

func (r *replica) banned() string {
	var names []string
	for _, b := range r.list.InForce(time.Now()) {
		names = append(names, b.ClientID)
	}
	slices.Sort(names)
	return strings.Join(names, ",")
}

func TestReplicasAgreeWhateverRedisHasMissed(t *testing.T) {
	const odd = "a\r\n*&=\x1b"
	server := mqtttest.Redis(t)
	client := redis.NewClient(&redis.Options{Addr: server.Address, MaxRetries: 1, DialerRetries: 1})
	defer client.Close()
	join := func() *replica {
		r := new(replica)
		r.Shared = NewShared(NewList(), client, "test", hclog.NewNullLogger(), func(bans []*Ban) {
			for _, b := range bans {
				r.enforced = append(r.enforced, b.ClientID)
			}
		})
		return r
	}
	agree := func(want string, replicas ...*replica) {
		t.Helper()
		mqtttest.Eventually(t, fmt.Sprintf("all to ban %q", want), func() bool {
			agreed := true
			for _, r := range replicas {
				r.Sync(t.Context())
				agreed = agreed && r.banned() == want && !r.unsent
			}
			return agreed
		})
	}
	order := func(_ *Ban, err error) {
		t.Helper()
		mqtttest.Check(t, err)
	}

	a := join()
	b := join()
	// a's clock is ahead, which must not let its ban outlive b's later unban.
	order(a.list.Add(time.Now().Add(time.Minute), named("lifted"), time.Hour))
	order(a.list.Add(time.Now(), named(odd), time.Hour))
	agree(odd+",lifted", a, b)
	if len(a.enforced) != 0 || len(b.enforced) != 2 {
		t.Errorf("enforced %q and %q", a.enforced, b.enforced)
	}
	stored := fmt.Sprint(client.HGetAll(t.Context(), "test:v1:bans").Val())
	if !strings.Contains(stored, "client_id=a%0D%0A%2A%26%3D%1B&") || client.TTL(t.Context(), "test:v1:bans").Val() < time.Hour {
		t.Errorf("Redis has %q", stored)
	}

	server.Kill()
	order(b.list.Lift(time.Now(), named("lifted")))
	order(b.list.Add(time.Now(), named("meanwhile"), time.Hour))
	b.Sync(t.Context())
	if got := b.banned(); got != odd+",meanwhile" {
		t.Errorf("without Redis it bans %q", got)
	}
	server.Restart() // without its data
	agree(odd+",meanwhile", a, b, join())

	mqtttest.Check(t, client.FlushAll(t.Context()).Err())
	agree(odd+",meanwhile", join(), a)
}
