package admin

import (
	"fmt"
	"net/http"
	"runtime"
	"runtime/pprof"
	"time"
)

const maxProfileSeconds = 600

// serveProfile serves Go's profiles at the addresses that `go tool pprof` expects. It does without net/http/pprof,
// whose import would publish them on the default mux of every program that embeds sluice.
func (h *handlers) serveProfile(w http.ResponseWriter, r *http.Request) {
	if !h.source.Profiling() {
		http.Error(w, "profiles need pprof = true in the admin block", http.StatusNotFound)
		return
	}
	q := readParameters(r, "seconds", "debug", "gc")
	seconds := min(q.number("seconds", 30), maxProfileSeconds)
	debug := q.number("debug", 0)
	collectFirst := q.number("gc", 0) > 0
	name := r.PathValue("name")
	profile := pprof.Lookup(name)
	switch {
	case q.err != nil:
		http.Error(w, q.err.Error(), http.StatusBadRequest)
	case name == "":
		_, _ = fmt.Fprintln(w, "/debug/pprof/profile?seconds=30")
		for _, p := range pprof.Profiles() {
			_, _ = fmt.Fprintln(w, "/debug/pprof/"+p.Name())
		}
	case name == "profile":
		profileCPU(w, r, time.Duration(seconds)*time.Second)
	case profile == nil:
		http.Error(w, "there is no such profile: /debug/pprof/ lists them", http.StatusNotFound)
	default:
		if collectFirst {
			runtime.GC()
		}
		_ = profile.WriteTo(w, debug) // the reader has gone
	}
}

func profileCPU(w http.ResponseWriter, r *http.Request, duration time.Duration) {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(duration + time.Minute)) // or the server's timeout would cut it off
	err := pprof.StartCPUProfile(w)
	if err != nil {
		http.Error(w, err.Error(), http.StatusConflict)
		return
	}
	defer pprof.StopCPUProfile()
	select {
	case <-time.After(duration):
	case <-r.Context().Done():
	}
}
