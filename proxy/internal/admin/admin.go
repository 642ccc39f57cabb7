// Package admin serves metrics, health and status over HTTP, and takes an operator's kicks and bans. It knows the server only as a Source.
package admin

import (
	"crypto/subtle"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/proxy/internal/admin/trace"
	"github.com/mqtt-sluice/sluice/proxy/internal/admission/ban"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

// Source is the server.
type Source interface {
	Token() string
	// Ready says why the server should get no new clients, or is nil.
	Ready() error
	Status() stats.Status
	Connections() []stats.Connection
	// Subscribers walks them all, so a request calls it once at most.
	Subscribers() []stats.Subscriber

	Top(adminapi.TopQuery) adminapi.Top
	Closes(adminapi.ClosesQuery) adminapi.Closes
	// Flapping lists the identifiers that reconnect in a loop or seem to be shared, worst first.
	Flapping() []adminapi.Flapping
	Bans() []adminapi.Ban
	WatchTotals() adminapi.WatchTotals
	// Trace starts a trace, which runs until stop is called.
	Trace(clients adminapi.Filter, topics []string) (w *trace.Watcher, stop func(), err error)
	// Profiling reports whether Go's profiles are to be served.
	Profiling() bool

	// These carry out and log the orders of the operator whose address is by.
	Kick(target ban.Target, by string) adminapi.Outcome
	Ban(target ban.Target, duration time.Duration, by string) (adminapi.Outcome, error)
	Unban(target ban.Target, by string) (adminapi.Outcome, error)
}

type handlers struct {
	source   Source
	counters *stats.Registry
}

// Handler returns the admin port's routes.
func Handler(source Source, counters *stats.Registry) http.Handler {
	h := &handlers{source, counters}
	registry := prometheus.NewRegistry()
	registry.MustRegister(newCollector(source, counters), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", h.ready)
	mux.HandleFunc("GET /v1/connections", h.private(h.connections))
	mux.HandleFunc("GET /v1/top", h.private(h.serveTop))
	mux.HandleFunc("GET /v1/closes", h.private(h.serveCloses))
	mux.HandleFunc("GET /v1/trace", h.private(h.serveTrace))
	mux.HandleFunc("GET /v1/bans", h.private(h.serveBans))
	mux.HandleFunc("GET /debug/pprof/{name...}", h.private(h.serveProfile))
	mux.HandleFunc("POST /v1/kick", h.command(h.kick))
	mux.HandleFunc("POST /v1/bans", h.command(h.ban))
	mux.HandleFunc("DELETE /v1/bans", h.command(h.unban))
	h.addPageRoutes(mux)
	return mux
}

func (h *handlers) ready(w http.ResponseWriter, _ *http.Request) {
	if err := h.source.Ready(); err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	_, _ = fmt.Fprintln(w, "ok")
}

// private guards the routes that name clients.
func (h *handlers) private(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		setPrivateHeaders(w)
		switch token := h.source.Token(); {
		case fromAnotherSite(r):
			http.Error(w, "another site's page may not use this route", http.StatusForbidden)
		case local(r), token != "" && isToken(givenToken(r), token):
			next(w, r)
		case token == "":
			http.Error(w, "this route answers only on loopback, as localhost or by address, unless the admin block sets a token", http.StatusForbidden)
		default:
			w.Header().Set("WWW-Authenticate", `Basic realm="sluice: any user, and the token as the password"`)
			http.Error(w, "send the admin token as a bearer token or as the password", http.StatusUnauthorized)
		}
	}
}

// fromAnotherSite reports whether a browser asks on behalf of another site's page, other than to follow a link to the status page.
// That page could not read the answer, but it could take up the traces or start a profile.
func fromAnotherSite(r *http.Request) bool {
	site := r.Header.Get("Sec-Fetch-Site")
	if site != "cross-site" && site != "same-site" {
		return false
	}
	isPage := !strings.HasPrefix(r.URL.Path, "/v1/") && !strings.HasPrefix(r.URL.Path, "/debug/")
	return !isPage || r.Header.Get("Sec-Fetch-Dest") != "document"
}

func setPrivateHeaders(w http.ResponseWriter) {
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Content-Type-Options", "nosniff")
}

func isToken(given, token string) bool {
	return subtle.ConstantTimeCompare([]byte(given), []byte(token)) == 1
}

// local reports whether a request comes from this machine and asks for it by address or as localhost.
// The name matters because any web page can point a name of its own at loopback.
func local(r *http.Request) bool {
	peer, _ := netip.ParseAddrPort(r.RemoteAddr)
	host, _, err := net.SplitHostPort(r.Host)
	if err != nil {
		host = strings.Trim(r.Host, "[]")
	}
	plainName := host == "" || strings.EqualFold(host, "localhost") || net.ParseIP(host) != nil
	return plainName && peer.Addr().Unmap().IsLoopback()
}

func givenToken(r *http.Request) string {
	if _, password, ok := r.BasicAuth(); ok {
		return password
	}
	return bearerToken(r)
}

func bearerToken(r *http.Request) string {
	if scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		return token
	}
	return ""
}
