package closes

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/proxy/internal/admission/flapping"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

var noon = time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC)

func left(clientID string) Close {
	return Close{At: noon, ClientID: clientID, Source: netip.MustParseAddrPort("192.0.2.1:5"), Reason: reason.ClientClosed, Accepted: true}
}

func count(l *Log, clientID string) int {
	return l.Find(adminapi.ClosesQuery{Filter: adminapi.Filter{ClientID: []string{clientID}}}).Total
}

func TestLoopsGiveWayToOthersAndThenTheOldestGo(t *testing.T) {
	l := New()
	l.Add(left("first"))
	for range 2 * capacity {
		l.Add(left("loop"))
		l.Add(left("")) // such as failed handshakes from one address
	}
	for i := range capacity - 2*allowance - 1 {
		l.Add(left(fmt.Sprint("quiet-", i)))
	}
	if got := fmt.Sprint(count(l, "first"), count(l, "loop"), count(l, ""), count(l, "*")); got != "1 100 100 10000" {
		t.Errorf("kept %s", got)
	}
	for i := range capacity {
		l.Add(left(fmt.Sprint("later-", i)))
	}
	if count(l, "later-*") != capacity || count(l, "*") != capacity || len(l.byOwner) != capacity {
		t.Errorf("kept %d closes of %d owners", count(l, "*"), len(l.byOwner))
	}
}

func TestClosesAreFoundNewestFirstByEachFilter(t *testing.T) {
	l := New()
	long := strings.Repeat("x", 65535)
	l.Add(left("a"))
	l.Add(Close{ClientID: "b", Username: "plant", Source: netip.MustParseAddrPort("[::ffff:198.51.100.7]:5"), Reason: reason.KeepAliveTimeout})
	l.Add(left(long))
	for _, c := range []struct {
		query adminapi.ClosesQuery
		want  string
	}{
		{adminapi.ClosesQuery{}, "xba"},
		{adminapi.ClosesQuery{Offset: 1}, "ba"},
		{adminapi.ClosesQuery{Offset: 9}, ""},
		{adminapi.ClosesQuery{Reason: []string{"*_timeout"}}, "b"},
		{adminapi.ClosesQuery{Filter: adminapi.Filter{ClientID: []string{long, "a"}}}, "xa"},
		{adminapi.ClosesQuery{Filter: adminapi.Filter{Username: []string{"pl*"}}}, "b"},
		{adminapi.ClosesQuery{Filter: adminapi.Filter{Source: []string{"198.51.100.0/24"}}}, "b"},
		{adminapi.ClosesQuery{Filter: adminapi.Filter{Source: []string{"192.0.2.1"}}}, "xa"},
	} {
		c.query.Limit = 10
		got := ""
		for _, found := range l.Find(c.query).Closes {
			got += found.ClientID[:1]
			if len(found.ClientID) > 300 {
				t.Errorf("%d bytes of an identifier are kept", len(found.ClientID))
			}
		}
		if got != c.want {
			t.Errorf("%.200v: got %q, want %q", c.query, got, c.want)
		}
	}
}

func TestOnlyAcceptedAndRecentClosesShowAsFlapping(t *testing.T) {
	l := New()
	for i := range 20 {
		l.Add(left("loop"))
		l.Add(Close{At: noon, ClientID: "forged", Reason: reason.BrokerRefused})
		l.Add(Close{At: noon.Add(-time.Hour), ClientID: "long ago", Reason: reason.TakenOver, Accepted: true})
		if i < 4 {
			source := netip.MustParseAddrPort(fmt.Sprintf("192.0.2.%d:%d", i%2, i))
			l.Add(Close{At: noon.Add(-5 * time.Minute), ClientID: "twin", Source: source, Reason: reason.TakenOver, Accepted: true})
		}
	}
	l.Add(left("paused"))
	l.Add(left("quiet"))
	var got []string
	for _, f := range l.Flapping(noon, adminapi.Filter{}, []flapping.Pause{{ClientID: "paused", Until: noon.Add(time.Second)}}) {
		got = append(got, fmt.Sprintf("%s %d %t %v", f.ClientID, f.Connects, f.Shared, f.Sources))
	}
	if want := "loop 20 false [192.0.2.1], paused 1 false [192.0.2.1], twin 0 true [192.0.2.1 192.0.2.0]"; strings.Join(got, ", ") != want {
		t.Errorf("got %q", got)
	}
}

func BenchmarkAdd(b *testing.B) {
	var closes []Close
	for i := range 2 * capacity {
		closes = append(closes, left(fmt.Sprint("sensor-", i)))
	}
	l := New()
	b.ReportAllocs()
	for i := 0; b.Loop(); i++ {
		l.Add(closes[i%len(closes)])
	}
}
