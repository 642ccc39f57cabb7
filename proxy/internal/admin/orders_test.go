package admin

import (
	"bufio"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/internal/mqtttest"
	"github.com/mqtt-sluice/sluice/proxy/internal/admin/trace"
	"github.com/mqtt-sluice/sluice/proxy/internal/admission/ban"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/tracing"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

// operated is a source that notes the orders that reach it, and has traces.
type operated struct {
	source
	orders    []string
	hub       trace.Hub
	profiling bool
}

func (o *operated) Kick(target ban.Target, _ string) adminapi.Outcome {
	o.orders = append(o.orders, "kick "+target.String())
	return adminapi.Outcome{}
}

func (o *operated) Ban(target ban.Target, duration time.Duration, _ string) (adminapi.Outcome, error) {
	o.orders = append(o.orders, fmt.Sprintf("ban %v for %v", target, duration))
	return adminapi.Outcome{}, nil
}

func (o *operated) Unban(target ban.Target, _ string) (adminapi.Outcome, error) {
	o.orders = append(o.orders, "unban "+target.String())
	return adminapi.Outcome{}, ban.ErrUnknown
}

func (o *operated) Trace(f adminapi.Filter, topics []string) (*trace.Watcher, func(), error) {
	w, err := o.hub.Add(f, topics...)
	return w, func() { o.hub.Remove(w) }, err
}

func (o *operated) Profiling() bool { return o.profiling }

// request sends a line such as "POST /v1/kick" from loopback.
func (o *operated) request(line, authorization, body string) *httptest.ResponseRecorder {
	method, route, _ := strings.Cut(line, " ")
	r := httptest.NewRequest(method, "http://localhost"+route, strings.NewReader(body))
	r.RemoteAddr = "127.0.0.1:5"
	r.Header.Set("Authorization", authorization)
	w := httptest.NewRecorder()
	Handler(o, new(stats.Registry)).ServeHTTP(w, r)
	return w
}

func TestNothingChangesWithoutTheBearerToken(t *testing.T) {
	for _, c := range []struct {
		token, authorization string
		want                 int
	}{
		{"", "", 403}, {"", "Bearer ", 403}, {"t", "", 401}, {"t", "Bearer u", 401}, {"t", "Basic eDp0", 401},
	} {
		o := &operated{source: source{token: c.token}}
		for _, line := range []string{"POST /v1/kick", "POST /v1/bans", "DELETE /v1/bans"} {
			w := o.request(line, c.authorization, `{"client_id": "a", "for": "1h"}`)
			if w.Code != c.want || len(o.orders) > 0 {
				t.Errorf("%+v, %s: status %d, and %q", c, line, w.Code, o.orders)
			}
		}
	}
	o := &operated{source: source{token: "t"}}
	for _, line := range []string{"OPTIONS /v1/kick", "GET /v1/kick?client_id=a"} {
		w := o.request(line, "Bearer t", `{"client_id": "a"}`)
		if w.Code == 200 || len(o.orders) > 0 || w.Header().Get("Access-Control-Allow-Origin") != "" {
			t.Errorf("%s: status %d with %v", line, w.Code, w.Header())
		}
	}
}

func TestWhatNamesClientsOrProfilesIsPrivate(t *testing.T) {
	for _, route := range []string{"/v1/top", "/v1/closes", "/v1/trace?client_id=*", "/v1/bans", "/debug/pprof/heap"} {
		far := get("t", "http://localhost"+route, "192.0.2.1:5", "")
		rebound := get("", "http://rebound.example"+route, "127.0.0.1:5", "")
		if far.Code != 401 || rebound.Code != 403 {
			t.Errorf("%s: %d and %d", route, far.Code, rebound.Code)
		}
	}
	w := (&operated{profiling: true}).request("GET /debug/pprof/goroutine?debug=1", "", "")
	if !strings.Contains(w.Body.String(), "serveProfile") {
		t.Errorf("the profile is %.200s", w.Body)
	}
}

func TestARequestIsCarriedOutOrExplained(t *testing.T) {
	for _, c := range []struct{ line, body, want string }{
		{"POST /v1/kick", `{"client_id": "a*", "source": "192.0.2.9/24"}`, "200|kick client_id=a* and source=192.0.2.0/24"},
		{"POST /v1/kick", `{"client_id": "a", "for": "1h"}`, "400|ban it"},
		{"POST /v1/kick", `{"client_id": "", "username": "u"}`, "400|not empty"},
		{"POST /v1/kick", `{"client_id": null, "username": "u"}`, "400|not empty"},
		{"POST /v1/kick", `{"clientid": "a"}`, `400|"clientid" is not known`},
		{"POST /v1/kick", `{"client_id": "a", "glob": "yes"}`, "400|true or false"},
		{"POST /v1/kick", `{}`, "400|say whom"},
		{"POST /v1/kick", `client_id=a`, "400|one JSON object"},
		{"POST /v1/kick", `{"client_id": "a"} {}`, "400|one JSON object"},
		{"POST /v1/kick", "{\"client_id\": \"\xff\"}", "400|UTF-8"},
		{"POST /v1/kick", strings.Repeat(" ", maxOrderSize+1), "400|too large"},
		{"POST /v1/bans", `{"username": "u*", "glob": true, "for": "90s"}`, "200|ban username like u* for 1m30s"},
		{"POST /v1/bans", `{"client_id": "a"}`, "400|how long"},
		{"POST /v1/bans", `{"client_id": "a", "for": 60}`, "400|takes a string"},
		{"POST /v1/bans", `{"client_id": "a", "for": "-1h"}`, "400|above 0"},
		{"POST /v1/bans", `{"client_id": "a", "for": "9000h"}`, "400|8760h"},
		{"DELETE /v1/bans", `{"client_id": "a"}`, "404|no such ban|unban client_id=a"},
		{"GET /v1/top?by=colour", "", "400|client_id"},
		{"GET /v1/top?by=topic&rank=connects", "", "400|no connects"},
		{"GET /v1/closes?limit=-1", "", "400|whole number"},
		{"GET /v1/closes?clientid=a", "", "400|takes client_id"},
		{"GET /v1/trace", "", "400|what to trace"},
		{"GET /debug/pprof/heap", "", "404|pprof = true"},
	} {
		o := &operated{source: source{token: "t"}}
		w := o.request(c.line, "Bearer t", c.body)
		got := fmt.Sprint(w.Code, " ", w.Body, o.orders)
		for want := range strings.SplitSeq(c.want, "|") {
			if !strings.Contains(got, want) || (w.Code == 400 && len(o.orders) > 0) {
				t.Errorf("%s %.60s: got %s, want %s", c.line, c.body, got, want)
			}
		}
	}
}

func TestATraceOutlivesTheWriteTimeoutAndAccountsForWhatAStalledReaderMisses(t *testing.T) {
	o := new(operated)
	server := httptest.NewUnstartedServer(Handler(o, new(stats.Registry)))
	server.Config.WriteTimeout = time.Nanosecond
	server.Start()
	defer server.Close()
	response, err := server.Client().Get(server.URL + "/v1/trace?client_id=pump*")
	mqtttest.Check(t, err)
	defer response.Body.Close()
	if o.hub.Tap(time.Now(), "valve", "", netip.AddrPort{}) != nil {
		t.Error("another client is traced")
	}

	tap := o.hub.Tap(time.Now(), "pump", "", netip.AddrPort{})
	var offered int64
	for o.hub.Dropped() < 1000 {
		tap.Trace(0, tracing.Step{Action: tracing.Received, Type: codec.PUBLISH, Topic: []byte("t\u202e")})
		offered++
	}
	var seen, dropped int64
	lines := bufio.NewScanner(response.Body)
	for seen+dropped < offered && lines.Scan() {
		var line adminapi.TraceLine
		mqtttest.Check(t, json.Unmarshal(lines.Bytes(), &line))
		dropped += line.Lines
		if strings.Contains(lines.Text(), `"topic":"t\u202e"`) {
			seen++
		}
	}
	if seen+dropped != offered || dropped != o.hub.Dropped() {
		t.Errorf("of %d lines %d came, %d were said to be dropped, and %d were", offered, seen, dropped, o.hub.Dropped())
	}

	for range trace.MaxWatchers - 1 {
		_, err := o.hub.Add(adminapi.Filter{})
		mqtttest.Check(t, err)
	}
	if w := o.request("GET /v1/trace?client_id=a", "", ""); w.Code != http.StatusTooManyRequests {
		t.Errorf("one trace too many gets status %d", w.Code)
	}
	mqtttest.Check(t, response.Body.Close())
	mqtttest.Eventually(t, "the trace to end with its reader", func() bool { return o.hub.Watchers() == trace.MaxWatchers-1 })
}
