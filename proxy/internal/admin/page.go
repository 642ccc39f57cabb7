package admin

import (
	"cmp"
	_ "embed"
	"html/template"
	"math"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/internal/plaintext"
	"github.com/mqtt-sluice/sluice/proxy/internal/limit"
	"github.com/mqtt-sluice/sluice/proxy/internal/reason"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

const pageRows = 25

//go:embed page.html
var pageSource string

var pageTemplate = template.Must(template.New("page").Funcs(template.FuncMap{
	"text":   plaintext.Escape,
	"bytes":  func(n int64) string { return humanize.IBytes(uint64(max(n, 0))) },
	"number": number,
	"count":  humanize.Comma,
	"amount": amount,
	"age":    func(t time.Time) time.Duration { return time.Since(t).Round(time.Second) },
}).Parse(pageSource))

// amount writes a shared limit's figure in the unit of its setting.
func amount(setting string, n float64) string {
	if strings.Contains(setting, "bytes") {
		return humanize.IBytes(uint64(max(n, 0)))
	}
	return number(n)
}

// number keeps the decimals of a rate below 10 only.
func number(n float64) string {
	if n < 10 {
		return humanize.FtoaWithDigits(n, 2)
	}
	return humanize.Comma(int64(math.Round(n)))
}

// meanings say what each limit that holds traffic is, with DIRECTION for the direction's block.
var meanings = [limit.Count]string{
	limit.Window:        "The receiver has a full window of unacknowledged messages: DIRECTION.window, or its own Receive Maximum.",
	limit.Identifier:    "The sender has reused a packet identifier that is still in flight.",
	limit.SlowReader:    "The receiver is not reading its socket.",
	limit.Opening:       "The broker has not accepted the client yet.",
	limit.Rate:          "The connection's own rate: DIRECTION.messages_per_second or bytes_per_second.",
	limit.SharedWindow:  "The broker's shared window is full: the upstream's max_inflight or max_inflight_bytes, or the size to which they have adapted.",
	limit.UpstreamRate:  "The upstream's messages_per_second or bytes_per_second.",
	limit.QuotaRate:     "The messages_per_second or bytes_per_second of the policy's quota.",
	limit.Backpressure:  "A subscriber that has backpressure is as far behind as it may be. The table of subscribers says which.",
	limit.ConnectRate:   "Clients are queuing to connect: the upstream's connects_per_second.",
	limit.MaxConnecting: "Clients are queuing to connect, as the broker has enough CONNECTs to answer: the upstream's max_connecting, or the size to which it has adapted.",
}

// connectQueues are the settings at which clients wait to be dialled.
var connectQueues = map[string]limit.Limit{"connects_per_second": limit.ConnectRate, "max_connecting": limit.MaxConnecting}

// hold is a limit that is holding traffic now.
type hold struct {
	Limit, Direction, Policy, Meaning string
	Connections                       float64
}

type closeCount struct {
	Reason string
	Count  float64
}

type view struct {
	stats.Status
	adminapi.Listing
	Connected, InFlight, Held, Stripped float64
	Holds                               []hold
	Closes                              []closeCount
	LagCount                            int
}

func (h *handlers) page(w http.ResponseWriter, r *http.Request) {
	listing, err := h.list(r.URL.Query(), pageRows)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	v := view{Status: h.source.Status(), Listing: listing}
	var all []*stats.Counters
	for name, shards := range h.counters.ByPolicy() {
		all = append(all, shards...)
		for side, direction := range directions {
			v.addFlow(name, direction, flowsOf(shards, side))
		}
	}
	for _, l := range v.Limits {
		if queue, ok := connectQueues[l.Setting]; ok && l.Waiting > 0 {
			v.Holds = append(v.Holds, hold{queue.String(), "to_broker", "", meanings[queue], float64(l.Waiting)})
		}
	}
	v.chooseLags()
	slices.SortFunc(v.Holds, func(a, b hold) int {
		return cmp.Or(cmp.Compare(b.Connections, a.Connections), cmp.Compare(a.Policy+a.Limit, b.Policy+b.Limit))
	})
	v.Connected = sum(all, func(c *stats.Counters) *atomic.Int64 { return &c.Connections })
	for why := range reason.Count {
		if n := sum(all, func(c *stats.Counters) *atomic.Int64 { return &c.Closes[why] }); n > 0 {
			v.Closes = append(v.Closes, closeCount{why.String(), n})
		}
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'")
	_ = pageTemplate.Execute(w, v) // the reader has gone
}

// chooseLags keeps the lags that matter most: those given up, then those with most publishers waiting, then the largest.
func (v *view) chooseLags() {
	v.LagCount = len(v.Lags)
	slices.SortFunc(v.Lags, func(a, b stats.Lag) int {
		return cmp.Or(
			cmp.Compare(truth(b.GivenUp), truth(a.GivenUp)),
			cmp.Compare(b.Waiting, a.Waiting),
			cmp.Compare(b.Messages, a.Messages),
			cmp.Compare(a.Name, b.Name),
		)
	})
	v.Lags = v.Lags[:min(len(v.Lags), pageRows)]
}

func (v *view) addFlow(policy, direction string, flows []*stats.Flow) {
	v.InFlight += sum(flows, func(f *stats.Flow) *atomic.Int64 { return &f.InFlight })
	v.Held += sum(flows, func(f *stats.Flow) *atomic.Int64 { return &f.Held })
	v.Stripped += sum(flows, func(f *stats.Flow) *atomic.Int64 { return &f.Stripped })
	for l := range limit.All() {
		if n := sum(flows, func(f *stats.Flow) *atomic.Int64 { return &f.Waiting[l] }); n > 0 {
			v.Holds = append(v.Holds, hold{l.String(), direction, policy, strings.ReplaceAll(meanings[l], "DIRECTION", direction), n})
		}
	}
}

func (h *handlers) addPageRoutes(mux *http.ServeMux) {
	mux.HandleFunc("GET /{$}", h.private(h.page))
}
