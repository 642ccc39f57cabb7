package admin

import (
	"net/http"
	"time"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
)

const (
	// traceWriteTime is how long a reader may take over one batch of lines before it loses its place to another watcher.
	traceWriteTime = 5 * time.Minute
	traceIdleTime  = 15 * time.Second
	// tracePause gathers lines into batches, so that a busy client does not cause a write for each packet.
	tracePause = 10 * time.Millisecond
)

// serveTrace streams until the reader goes or the admin port closes.
func (h *handlers) serveTrace(w http.ResponseWriter, r *http.Request) {
	q := readParameters(r, "client_id", "username", "source", "topic")
	topics := q.topicFilters("topic")
	switch {
	case q.err != nil:
		http.Error(w, q.err.Error(), http.StatusBadRequest)
		return
	case len(q.values) == 0:
		http.Error(w, "say what to trace, with client_id, username, source or topic. client_id=* is everybody", http.StatusBadRequest)
		return
	}
	watcher, stop, err := h.source.Trace(q.filter(), topics)
	if err != nil {
		http.Error(w, err.Error(), http.StatusTooManyRequests)
		return
	}
	defer stop()
	w.Header().Set("Content-Type", "application/x-ndjson")
	lines := []adminapi.TraceLine{{Time: time.Now(), Action: adminapi.TraceStarted}}
	for {
		err := sendLines(w, lines)
		if err != nil {
			return
		}
		time.Sleep(tracePause)
		select {
		case <-watcher.Ready():
			lines = watcher.Take()
		case now := <-time.After(traceIdleTime):
			lines = []adminapi.TraceLine{{Time: now, Action: adminapi.TraceIdle}}
		case <-r.Context().Done():
			return
		}
	}
}

func sendLines(w http.ResponseWriter, lines []adminapi.TraceLine) error {
	response := http.NewResponseController(w)
	// The server's own timeout counts from the request, and would end every trace.
	err := response.SetWriteDeadline(time.Now().Add(traceWriteTime))
	if err != nil {
		return err
	}
	for _, line := range lines {
		line.Time = line.Time.UTC()
		err := writeJSONLine(w, line)
		if err != nil {
			return err
		}
	}
	return response.Flush()
}
