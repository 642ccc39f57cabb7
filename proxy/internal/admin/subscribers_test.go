package admin

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

// subscribed is a server that counts how often its subscribers are walked.
type subscribed struct {
	source
	all   []stats.Subscriber
	walks int
}

func (s *subscribed) Subscribers() []stats.Subscriber {
	s.walks++
	return s.all
}

func (*subscribed) Connections() []stats.Connection {
	return []stats.Connection{{ClientID: "worker", Username: "jobs", Source: "192.0.2.1:5"}, {ClientID: "store", Source: "192.0.2.2:5"}}
}

func plant() *subscribed {
	return &subscribed{all: []stats.Subscriber{
		{Name: "worker", Username: "jobs", Policy: "default", Connected: true, Backpressure: stats.Automatic},
		{Name: "away", Policy: "default", Lag: 900, Filters: []string{"site/+/power"}, Backpressure: stats.Off},
		{Name: "store", Policy: "stores", Connected: true, Lag: 7, Messages: 6, HasBlock: true, Backpressure: stats.Protected},
		{Name: "$share/g/t", Policy: "default", Connected: true, IsGroup: true, Members: []string{"worker"}, Delivered: 1, Missed: 3, Backpressure: stats.TooSlow},
	}}
}

func decode[Answer any](t *testing.T, handler http.Handler, route string) (answer Answer) {
	t.Helper()
	err := json.Unmarshal(visit(t, handler, route).Body.Bytes(), &answer)
	if err != nil {
		t.Fatal(err)
	}
	return answer
}

func TestSubscribersAreFilteredAndPagedLikeConnections(t *testing.T) {
	handler := Handler(plant(), new(stats.Registry))
	for query, want := range map[string]string{
		"":                   "4 [$share/g/t away store worker]",
		"limit=2&offset=1":   "4 [away store]",
		"offset=9":           "4 []",
		"client_id=worker":   "2 [worker $share/g/t]",
		"client_id=$share/*": "1 [$share/g/t]",
		"username=jobs":      "2 [worker $share/g/t]",
		"source=192.0.2.2":   "1 [store]",
		"policy=stores":      "1 [store]",
		"backpressure=off":   "1 [away]",
	} {
		page := decode[adminapi.Subscribers](t, handler, "/v1/subscribers?"+query)
		var names []string
		for _, s := range page.Subscribers {
			names = append(names, s.ClientID)
		}
		if got := fmt.Sprint(page.Total, names); got != want {
			t.Errorf("%q gives %s, want %s", query, got, want)
		}
	}
	if w := get("", "http://localhost/v1/subscribers?clientid=a", "127.0.0.1:5", ""); w.Code != http.StatusBadRequest {
		t.Errorf("a wrong filter gets status %d", w.Code)
	}
}

func TestListsOfSubscribersAreNeverNull(t *testing.T) {
	emptyGroup := &subscribed{all: []stats.Subscriber{{IsGroup: true}}}
	for route, want := range map[string]string{
		"/v1/subscribers":         `"filters":[],"members":[]`,
		"/v1/subscribers?limit=0": `"subscribers":[]`,
		"/v1/summary":             `"warnings":[],"advice":[],"behind":[]`,
	} {
		if got := visit(t, Handler(emptyGroup, new(stats.Registry)), route).Body.String(); !strings.Contains(got, want) {
			t.Errorf("%s is %s", route, got)
		}
	}
}

func TestARequestWalksTheSubscribersOnceAtMost(t *testing.T) {
	for route, want := range map[string]int{
		"/": 1, "/client?id=store": 1, "/v1/summary": 1, "/v1/subscribers": 1, "/metrics": 1, "/v1/connections": 0, "/?q=a": 0, "/readyz": 0,
	} {
		server := plant()
		visit(t, Handler(server, new(stats.Registry)), route)
		if server.walks != want {
			t.Errorf("%s walks them %d times, not %d", route, server.walks, want)
		}
	}
}

func TestTheSummaryNamesTheWorstLossesAndCountsTheRest(t *testing.T) {
	server := plant()
	for i := range 5 {
		server.all = append(server.all, stats.Subscriber{Name: fmt.Sprint("phone-", i), Missed: int64(10 + i)})
	}
	s := decode[adminapi.Summary](t, Handler(server, new(stats.Registry)), "/v1/summary")
	if len(s.Warnings) != 4 || !strings.Contains(s.Warnings[0], "phone-4 has missed 14") || !strings.Contains(s.Warnings[3], "3 other subscribers") {
		t.Errorf("the warnings are %q", s.Warnings)
	}
	if len(s.Behind) != 2 || s.Behind[0].ClientID != "away" {
		t.Errorf("behind are %+v", s.Behind)
	}
}

func TestThePageDoesNotReassureDuringALoss(t *testing.T) {
	brief := stats.Cause{Policy: "default", Limit: limit.Window, Side: int(turn.Client)}
	earlier := &stats.Sample{At: time.Unix(0, 0)}
	now := &stats.Sample{At: time.Unix(5, 0), Delayed: map[stats.Cause]int64{brief: 50}}
	for missed, reassures := range map[int64]bool{0: true, 1: false} {
		m := moment{now: now, samples: []*stats.Sample{earlier}, subscribers: []stats.Subscriber{{Missed: missed}}, connections: plant().Connections}
		if advice := m.summary().Holds[0].Advice; strings.Contains(advice, "nothing to change") != reassures {
			t.Errorf("with %d missed, the advice is %q", missed, advice)
		}
	}
}

func TestAClientsPageShowsItsGroupsAndASessionThatIsAway(t *testing.T) {
	handler := Handler(plant(), new(stats.Registry))
	for id, want := range map[string]string{"away": "site/&#43;/power|<dd>900|Not connected", "worker": "Its subscriptions|Its group of 1 member|has missed 3"} {
		page := visit(t, handler, "/client?id="+id).Body.String()
		for text := range strings.SplitSeq(want, "|") {
			if !strings.Contains(page, text) {
				t.Errorf("the page of %s lacks %q", id, text)
			}
		}
	}
}

func TestOnlySubscribersWithABlockCountInTheOlderMetrics(t *testing.T) {
	counters := new(stats.Registry)
	counters.For("default", 0).Missed.Store(3)
	counters.For("stores", 0)
	metrics := visit(t, Handler(plant(), counters), "/metrics").Body.String()
	for _, want := range []string{
		`sluice_backpressure_subscribers{policy="default"} 0`, `sluice_backpressure_subscribers{policy="stores"} 1`,
		`sluice_backpressure_lag_messages{policy="stores"} 6`, `sluice_subscriber_lag_messages{policy="default"} 900`,
		`sluice_subscribers{backpressure="too_slow",policy="default"} 1`, `sluice_missed_messages_total{policy="default"} 3`,
	} {
		if !strings.Contains(metrics, want+"\n") {
			t.Errorf("the metrics lack %s", want)
		}
	}
}
