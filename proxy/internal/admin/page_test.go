package admin

import (
	"fmt"
	"html"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

// named is a server on which one text is a client's identifier, its username and its topic, and is in every list.
type named struct {
	source
	text      string
	connected bool
}

func (n named) Subscribers() []stats.Subscriber {
	return []stats.Subscriber{
		{Name: n.text, Filters: []string{n.text}, Lag: 1, Delivered: 1, Missed: 2},
		{Name: "$share/g/" + n.text, IsGroup: true, Members: []string{n.text}, Delivered: 1, Missed: 1},
	}
}

func (n named) Connections() []stats.Connection {
	if !n.connected {
		return nil
	}
	return []stats.Connection{{ClientID: n.text, Username: n.text, WaitsFor: n.text, State: "open"}}
}

func (n named) Top(adminapi.TopQuery) adminapi.Top {
	return adminapi.Top{Rows: []adminapi.TopRow{{Name: n.text, Sender: n.text, Activity: adminapi.Activity{Connects: 1}}}}
}

func (n named) Closes(adminapi.ClosesQuery) adminapi.Closes {
	return adminapi.Closes{Total: 1, Closes: []adminapi.Close{{ClientID: n.text, Reason: "keep_alive_timeout"}}, Flapping: n.Flapping()}
}

func (n named) Flapping() []adminapi.Flapping { return []adminapi.Flapping{{ClientID: n.text}} }

func (n named) Bans() []adminapi.Ban {
	return []adminapi.Ban{{Selector: adminapi.Selector{ClientID: n.text}}}
}

func visit(t testing.TB, handler http.Handler, route string) *httptest.ResponseRecorder {
	t.Helper()
	request := httptest.NewRequest(http.MethodGet, "http://localhost:9883"+route, nil)
	request.RemoteAddr = "127.0.0.1:5"
	response := httptest.NewRecorder()
	handler.ServeHTTP(response, request)
	if response.Code != http.StatusOK {
		t.Fatalf("%s: status %d: %s", route, response.Code, response.Body)
	}
	return response
}

func TestAClientsTextStaysTextOnEveryPage(t *testing.T) {
	const hostile = "\"></title><img src=x>\x1b\u202e"
	handler := Handler(named{text: hostile, connected: true}, new(stats.Registry))
	for _, route := range []string{"/", "/?q=img", "/client?id=" + url.QueryEscape(hostile)} {
		page := visit(t, handler, route).Body.String()
		isRaw := strings.Contains(page, "<img") || strings.ContainsAny(page, "\x1b\u202e")
		if isRaw || !strings.Contains(page, `&lt;img src=x&gt;\x1b\u202e`) {
			t.Errorf("%s is\n%s", route, page)
		}
	}
}

func TestALinkLeadsToItsClientEvenAfterItHasLeft(t *testing.T) {
	handler := Handler(named{text: "a&b #1+*/é"}, new(stats.Registry))
	link := regexp.MustCompile(`href="(client[^"]*)"`).FindStringSubmatch(visit(t, handler, "/").Body.String())[1]
	page := visit(t, handler, "/"+html.UnescapeString(link)).Body.String()
	for _, want := range []string{"Not connected", "<b>keep_alive_timeout</b>", `id="flapping"`, `id="bans"`, "sluice kick"} {
		if !strings.Contains(page, want) {
			t.Errorf("the page lacks %q", want)
		}
	}
}

func TestTheContentPolicyAllowsExactlyThePagesOwnStyleAndScript(t *testing.T) {
	response := visit(t, Handler(named{}, new(stats.Registry)), "/")
	policy := response.Header().Get("Content-Security-Policy")
	for _, element := range []string{"style", "script"} {
		served := regexp.MustCompile(`(?s)<` + element + `>(.*)</` + element + `>`).FindStringSubmatch(response.Body.String())[1]
		if !strings.Contains(policy, element+"-src "+hashSource(served)+";") {
			t.Errorf("the %s that is served does not fit %s", element, policy)
		}
	}
}

func TestThePageListsABoundedNumberOfTheBusiest(t *testing.T) {
	handler := Handler(source{}, new(stats.Registry))
	for route, want := range map[string]string{
		"/":                    "8 from pump-8999",
		"/?q=pump":             "25 from pump-8999",
		"/?q=p-12*9":           "20 from pump-1299",
		"/?limit=5000":         "1000 from pump-8999",
		"/?limit=2&offset=100": "2 from pump-8899",
		"/?client_id=pump-7":   "1 from pump-7",
	} {
		rows := regexp.MustCompile(`>(pump-\d+)</a>`).FindAllStringSubmatch(visit(t, handler, route).Body.String(), -1)
		if got := fmt.Sprint(len(rows), " from ", rows[0][1]); got != want {
			t.Errorf("%s lists %s, not %s", route, got, want)
		}
	}
}

func TestALargeListingIsSharedForATimeThatGrowsWithIt(t *testing.T) {
	for connections, want := range map[int]int{100: 60, 50_000: 6} {
		synctest.Test(t, func(t *testing.T) {
			taken := 0
			s := snapshot{take: func() []stats.Connection {
				taken++
				return make([]stats.Connection, connections)
			}}
			for range 60 {
				s.get()
				time.Sleep(time.Second)
				synctest.Wait()
			}
			if taken != want {
				t.Errorf("%d connections were listed %d times in a minute, not %d", connections, taken, want)
			}
		})
	}
}

func TestAdviceFitsTheCause(t *testing.T) {
	well := adminapi.BrokerHealth{Broker: adminapi.Broker{Address: "b", State: "up"}, AckTime: &adminapi.AckTime{MedianSeconds: 0.001}}
	frozen := adminapi.BrokerHealth{Broker: well.Broker, SilentSeconds: 2}
	slow := adminapi.BrokerHealth{Broker: well.Broker, AckTime: &adminapi.AckTime{MedianSeconds: 1}}
	thawed := adminapi.BrokerHealth{Broker: well.Broker, AckTime: &adminapi.AckTime{P99Seconds: 9}}
	frozenElsewhere := adminapi.BrokerHealth{Broker: adminapi.Broker{Address: "other", State: "stalled"}, SilentSeconds: 9}
	for name, c := range map[string]struct {
		limit          limit.Limit
		to             turn.Side
		broker         adminapi.BrokerHealth
		stuck, adapted bool
		cause, raise   string
	}{
		"a quick broker":       {limit: limit.Window, to: turn.Broker, broker: well, cause: "own window", raise: "to_broker.window"},
		"a frozen broker":      {limit: limit.Window, to: turn.Broker, broker: frozen, cause: "not answering"},
		"a slow broker":        {limit: limit.SharedWindow, to: turn.Broker, broker: slow, cause: "is slow"},
		"a thawed broker":      {limit: limit.Window, to: turn.Broker, broker: thawed, cause: "just paused"},
		"denied messages":      {limit: limit.Window, to: turn.Broker, broker: well, stuck: true, cause: "unanswered"},
		"an adapted window":    {limit: limit.SharedWindow, to: turn.Broker, broker: well, adapted: true, cause: "adapted"},
		"the ceiling":          {limit: limit.SharedWindow, to: turn.Broker, broker: well, cause: "ceiling", raise: "max_inflight"},
		"connects in a freeze": {limit: limit.MaxConnecting, to: turn.Broker, broker: frozen, cause: "not answering"},
		"lag in a freeze":      {limit: limit.Backpressure, to: turn.Broker, broker: frozen, cause: "not answering"},
		"no acks":              {limit: limit.Window, to: turn.Client, broker: well, stuck: true, cause: "stopped acknowledging"},
		"no reading":           {limit: limit.SlowReader, to: turn.Client, broker: well, stuck: true, cause: "stopped reading"},
	} {
		h := holdSet{}.at(stats.Cause{Limit: c.limit, Side: int(c.to)})
		h.waiting = 1
		h.clients.offer(new(stats.Connection))
		h.addresses["b"] = true
		h.moving = !c.stuck
		window := stats.SharedLimit{Address: "b", Setting: "max_inflight", Configured: 64, Current: 64, Adapted: c.adapted}
		cause, advice := explain(h, []adminapi.BrokerHealth{frozenElsewhere, c.broker}, []stats.SharedLimit{window})
		_, raised, _ := strings.Cut(advice, "raise ")
		raisesWrongly := (raised == "") != (c.raise == "") || !strings.HasPrefix(raised, c.raise)
		if !strings.Contains(cause, c.cause) || raisesWrongly {
			t.Errorf("%s: %s %s", name, cause, advice)
		}
	}
}

func TestAFreezeIsAGapInTheAckTimeAndALineOfItsOwn(t *testing.T) {
	var (
		samples []*stats.Sample
		broker  stats.Address
	)
	for i, silence := range []time.Duration{0, 0, 10 * time.Second, 0} {
		broker.Silence = silence
		if silence == 0 {
			broker.AckTimes.Add(time.Millisecond, 10)
		}
		samples = append(samples, &stats.Sample{At: time.Unix(int64(60*i), 0), Addresses: []stats.Address{broker}})
	}
	ackTime := charts(samples)[2]
	got := fmt.Sprint(ackTime.Ticks, " ", ackTime.Lines[0].Path, " ", ackTime.Lines[2].Path)
	if want := "[100 s 100 ms 0.1 ms] M480 85.4L480 85.4M600 85.4L600 85.4 M540 16.7L540 16.7"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

// crowd is a server whose listing costs nothing, so that the benchmark measures the page.
type crowd struct {
	source
	all    []stats.Connection
	status stats.Status
}

func (c crowd) Connections() []stats.Connection { return c.all }
func (c crowd) Status() stats.Status            { return c.status }

func BenchmarkThePageWith50000Connections(b *testing.B) {
	server := crowd{all: make([]stats.Connection, 50_000), status: stats.Status{Samples: new(stats.Samples)}}
	for i := range server.all {
		server.all[i].ClientID = fmt.Sprint("pump-", i)
		server.all[i].Flows[turn.Broker] = stats.ConnectionFlow{Held: i * 7919 % 1000, HeldBy: limit.Window}
	}
	for age := stats.SampledSpan; age > 0; age -= stats.SamplePause {
		server.status.Samples.Add(stats.Sample{At: time.Now().Add(-age)})
	}
	counters := new(stats.Registry)
	counters.For("", 0).Flows[turn.Broker].Waiting[limit.Window].Store(50_000)
	handler := Handler(server, counters)
	for b.Loop() {
		visit(b, handler, "/")
	}
}
