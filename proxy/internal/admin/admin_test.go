package admin

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

// source has many connections and nothing else. A call of a method that it lacks panics.
type source struct {
	Source
	token string
}

func (s source) Token() string      { return s.token }
func (source) Ready() error         { return nil }
func (source) Status() stats.Status { return stats.Status{MemoryLimit: 1} }

func (source) Top(q adminapi.TopQuery) adminapi.Top        { return adminapi.Top{By: q.By, Rank: q.Rank} }
func (source) Closes(adminapi.ClosesQuery) adminapi.Closes { return adminapi.Closes{} }
func (source) Subscribers() []stats.Subscriber             { return nil }
func (source) Flapping() []adminapi.Flapping               { return nil }
func (source) Bans() []adminapi.Ban                        { return nil }
func (source) WatchTotals() adminapi.WatchTotals           { return adminapi.WatchTotals{} }

func (source) Connections() []stats.Connection {
	all := make([]stats.Connection, 9000)
	for i := range all {
		all[i].ClientID, all[i].Flows[1].Held = fmt.Sprint("pump-", i), i
	}
	return all
}

func get(token, url, peer, authorization string) *httptest.ResponseRecorder {
	r, w := httptest.NewRequest(http.MethodGet, url, nil), httptest.NewRecorder()
	r.RemoteAddr = peer
	r.Header.Set("Authorization", authorization)
	Handler(source{token: token}, new(stats.Registry)).ServeHTTP(w, r)
	return w
}

func TestClientsAreNamedOnlyOnLoopbackOrForTheToken(t *testing.T) {
	const near, far = "127.0.0.1:5", "192.0.2.1:5"
	for _, c := range []struct {
		token, host, peer, authorization string
		want                             int
	}{
		{"", "localhost:9883", near, "", 200},
		{"t", "[::1]:9883", "[::1]:5", "", 200},
		{"", "rebound.example", near, "", 403},
		{"", "localhost", far, "Bearer ", 403},
		{"t", "localhost", far, "", 401},
		{"t", "localhost", far, "Bearer u", 401},
		{"t", "sluice.example", far, "Bearer t", 200},
		{"t", "sluice.example", far, "Basic eDp0", 200},
	} {
		for route, want := range map[string]int{"/": c.want, "/v1/connections": c.want, "/v1/subscribers": c.want, "/metrics": 200, "/healthz": 200, "/readyz": 200} {
			w := get(c.token, "http://"+c.host+route, c.peer, c.authorization)
			if named := strings.Contains(w.Body.String(), "pump-8999"); w.Code != want || named != (want == 200 && (route == "/" || route == "/v1/connections")) {
				t.Errorf("%+v on %s: status %d", c, route, w.Code)
			}
		}
	}
}

func TestAnotherSitesPageMayOnlyLinkToTheStatusPage(t *testing.T) {
	for _, c := range []struct {
		site, destination, route string
		want                     int
	}{
		{"cross-site", "empty", "/v1/trace?client_id=*", 403},
		{"same-site", "document", "/debug/pprof/profile", 403},
		{"cross-site", "image", "/", 403},
		{"cross-site", "document", "/", 200},
		{"same-origin", "empty", "/v1/connections", 200},
		{"none", "document", "/v1/connections", 200},
	} {
		r := httptest.NewRequest("GET", "http://localhost"+c.route, nil)
		r.RemoteAddr = "127.0.0.1:5"
		r.Header.Set("Sec-Fetch-Site", c.site)
		r.Header.Set("Sec-Fetch-Dest", c.destination)
		w := httptest.NewRecorder()
		Handler(source{token: ""}, new(stats.Registry)).ServeHTTP(w, r)
		if w.Code != c.want {
			t.Errorf("%+v: status %d", c, w.Code)
		}
	}
}

func TestPagesAreBoundedAndAWrongQueryIsExplained(t *testing.T) {
	for query, want := range map[string]string{
		"/v1/connections": "200 100", "/v1/connections?limit=5000": "200 1000", "/v1/connections?offset=99999": "200 0",
		"/v1/connections?client_id=pump-1&client_id=*-89*9": "200 12", "/v1/connections?limit=-1": "400 0", "/v1/connections?clientid=a": "400 0",
	} {
		w := get("", "http://localhost"+query, "127.0.0.1:5", "")
		if got := fmt.Sprint(w.Code, strings.Count(w.Body.String(), "pump-")); got != want {
			t.Errorf("%s: got %s, want %s", query, got, want)
		}
	}
}
