package admin

import (
	"cmp"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/internal/selector"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// The most rows in a table of connections, and in any other table.
const (
	pageRows  = 25
	shortRows = 8
	// topRows is how many leaders are listed for each of messages, bytes and connects.
	topRows = 4
)

// pages serves the status page, and the summary and the subscribers that it shows. They only read.
type pages struct {
	source   Source
	counters *stats.Registry
	snapshot snapshot
}

func (h *handlers) addPageRoutes(mux *http.ServeMux) {
	p := &pages{source: h.source, counters: h.counters, snapshot: snapshot{take: h.source.Connections}}
	mux.HandleFunc("GET /{$}", h.private(p.front))
	mux.HandleFunc("GET /client", h.private(p.client))
	mux.HandleFunc("GET /v1/summary", h.private(p.summary))
	mux.HandleFunc("GET /v1/subscribers", h.private(p.listSubscribers))
}

// front is the overview, or with a query the connections that it selects.
func (p *pages) front(w http.ResponseWriter, r *http.Request) {
	query := r.URL.Query()
	text := strings.TrimSpace(query.Get("q"))
	query.Del("q")
	chosen, err := parseQuery(query, pageRows)
	switch {
	case err != nil:
		http.Error(w, err.Error(), http.StatusBadRequest)
	case text == "" && len(query) == 0:
		render(w, "overview", p.overview())
	default:
		render(w, "search", p.search(text, query, &chosen))
	}
}

// part is the first rows of a table that may have more.
type part[Row any] struct {
	Rows  []Row
	Total int
}

func firstOf[Row any](rows []Row) part[Row] {
	return part[Row]{Rows: rows[:min(len(rows), shortRows)], Total: len(rows)}
}

type overviewPage struct {
	frame
	adminapi.Summary
	Cluster         *stats.Cluster
	Charts          []chart
	Topics, Clients []adminapi.TopRow
	Subscribers     part[*stats.Subscriber]
	Flapping        part[adminapi.Flapping]
	Bans            part[adminapi.Ban]
	Closes          adminapi.Closes
	CloseCounts     []closeCount
	Busiest         part[*stats.Connection]
}

func (p *pages) overview() overviewPage {
	m := p.moment()
	m.connections = sync.OnceValue(m.connections)
	return overviewPage{
		frame:       newFrame(&m.status, "sluice"),
		Summary:     m.summary(),
		Cluster:     m.status.Cluster,
		Charts:      charts(m.samples),
		Topics:      p.loudest(adminapi.ByTopic),
		Clients:     p.loudest(adminapi.ByClientID),
		Subscribers: m.worstSubscribers(),
		Flapping:    firstOf(p.source.Flapping()),
		Bans:        firstOf(p.source.Bans()),
		Closes:      p.source.Closes(adminapi.ClosesQuery{Limit: shortRows}),
		CloseCounts: closeCounts(p.counters),
		Busiest:     choose(m.connections(), &selection{limit: shortRows}, ""),
	}
}

// loudest leaves out those that lead only in what is delivered to them, for which the page has no column.
func (p *pages) loudest(by adminapi.By) []adminapi.TopRow {
	top := p.source.Top(adminapi.TopQuery{By: by, Limit: topRows})
	return slices.DeleteFunc(top.Rows, func(row adminapi.TopRow) bool { return row.Sent.Messages == 0 && row.Connects == 0 })
}

// BrokersInTrouble reports whether an address is not answering.
func (o overviewPage) BrokersInTrouble() bool {
	return slices.ContainsFunc(o.Brokers, func(b adminapi.BrokerHealth) bool { return !b.IsAnswering() })
}

type closeCount struct {
	Reason string
	Count  float64
}

// closeCounts returns the reasons that have been given since the start, the commonest first.
func closeCounts(counters *stats.Registry) (counts []closeCount) {
	shards := slices.Concat(slices.Collect(maps.Values(counters.ByPolicy()))...)
	for why := range reason.Count {
		n := sum(shards, func(c *stats.Counters) *atomic.Int64 { return &c.Closes[why] })
		if n > 0 {
			counts = append(counts, closeCount{why.String(), n})
		}
	}
	slices.SortStableFunc(counts, func(a, b closeCount) int { return cmp.Compare(b.Count, a.Count) })
	return counts
}

type searchPage struct {
	frame
	Filters     url.Values
	Connections part[*stats.Connection]
	Closes      adminapi.Closes
}

func (p *pages) search(text string, filters url.Values, chosen *selection) searchPage {
	status := p.source.Status()
	page := searchPage{frame: newFrame(&status, "Search · sluice"), Filters: filters}
	page.Search = text
	page.Connections = choose(p.snapshot.get(), chosen, text)
	if text != "" {
		page.Closes = p.closesMentioning(text)
	}
	return page
}

// closesMentioning looks for a text in identifiers, and failing that in usernames and then in sources.
func (p *pages) closesMentioning(text string) (found adminapi.Closes) {
	globs := []string{"*" + text + "*"}
	for _, filter := range []adminapi.Filter{{ClientID: globs}, {Username: globs}, {Source: globs}} {
		found = p.source.Closes(adminapi.ClosesQuery{Filter: filter, Limit: pageRows})
		if found.Total > 0 {
			break
		}
	}
	return found
}

// choose returns a page of the selected connections that have a text in their identifier, username or source.
func choose(all []stats.Connection, chosen *selection, text string) part[*stats.Connection] {
	glob := "*" + text + "*"
	hasText := func(field string) bool { return selector.Glob(glob, field) }
	offset := min(chosen.offset, len(all))
	best := leaders[stats.Connection]{size: offset + min(chosen.limit, maxPage), compare: chosen.compare}
	for i := range all {
		c := &all[i]
		mentionsText := hasText(c.ClientID) || hasText(c.Username) || hasText(c.Source)
		if mentionsText && !chosen.excludes(c) {
			best.offer(c)
		}
	}
	return part[*stats.Connection]{Rows: best.first[min(offset, len(best.first)):], Total: best.offered}
}
