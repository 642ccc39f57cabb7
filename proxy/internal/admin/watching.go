package admin

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/internal/plaintext"
	"github.com/mqtt-sluice/sluice/internal/topic"
)

// maxCloses lets one page hold the whole log.
const maxCloses = 10_000

func (h *handlers) serveTop(w http.ResponseWriter, r *http.Request) {
	q := readParameters(r, "by", "rank", "limit")
	query := adminapi.TopQuery{
		By: cmp.Or(oneOf(q, "by", adminapi.ByTopic, adminapi.ByClientID, adminapi.ByUsername, adminapi.BySource), adminapi.ByTopic),
		Rank: oneOf(q, "rank",
			adminapi.RankMessages, adminapi.RankBytes, adminapi.RankConnects, adminapi.RankDelivered, adminapi.RankDeliveredBytes),
		Limit: min(q.number("limit", 20), maxPage),
	}
	switch {
	case q.err != nil:
		http.Error(w, q.err.Error(), http.StatusBadRequest)
	case !query.By.Has(query.Rank):
		http.Error(w, "topics have no connects, and sources have nothing else", http.StatusBadRequest)
	default:
		sendJSON(w, h.source.Top(query))
	}
}

func (h *handlers) serveCloses(w http.ResponseWriter, r *http.Request) {
	q := readParameters(r, "client_id", "username", "source", "reason", "limit", "offset")
	query := adminapi.ClosesQuery{
		Filter: q.filter(), Reason: q.values["reason"], Limit: min(q.number("limit", 100), maxCloses), Offset: q.number("offset", 0),
	}
	if q.err != nil {
		http.Error(w, q.err.Error(), http.StatusBadRequest)
		return
	}
	sendJSON(w, h.source.Closes(query))
}

func (h *handlers) serveBans(w http.ResponseWriter, _ *http.Request) {
	sendJSON(w, adminapi.Bans{Bans: h.source.Bans()})
}

func sendJSON(w http.ResponseWriter, answer any) {
	w.Header().Set("Content-Type", "application/json")
	_ = writeJSONLine(w, answer) // the reader has gone
}

// writeJSONLine writes JSON that is safe to show in a terminal as it is.
func writeJSONLine(w io.Writer, value any) error {
	encoded, err := json.Marshal(value)
	if err != nil {
		return err
	}
	_, err = w.Write(append(plaintext.JSON(encoded), '\n'))
	return err
}

// parameters is a request's query. err is the last thing found wrong with it.
type parameters struct {
	values url.Values
	err    error
}

func readParameters(r *http.Request, known ...string) *parameters {
	p := new(parameters)
	p.values, p.err = url.ParseQuery(r.URL.RawQuery)
	for name := range p.values {
		if !slices.Contains(known, name) {
			p.err = fmt.Errorf("%.60q is wrong here. This route takes %s", name, strings.Join(known, ", "))
		}
	}
	return p
}

func (p *parameters) filter() adminapi.Filter {
	return adminapi.Filter{ClientID: p.values["client_id"], Username: p.values["username"], Source: p.values["source"]}
}

func (p *parameters) topicFilters(name string) []string {
	for _, filter := range p.values[name] {
		if err := topic.CheckFilter(filter); err != nil {
			p.err = fmt.Errorf("%s: %w", name, err)
		}
	}
	return p.values[name]
}

func (p *parameters) number(name string, usual int) int {
	if !p.values.Has(name) {
		return usual
	}
	n, err := strconv.Atoi(p.values.Get(name))
	if err != nil || n < 0 {
		p.err = fmt.Errorf("%s is a whole number, not %.60q", name, p.values.Get(name))
	}
	return n
}

// oneOf returns a parameter that is one of some words, or empty.
func oneOf[T ~string](p *parameters, name string, words ...T) T {
	word := T(p.values.Get(name))
	if word != "" && !slices.Contains(words, word) {
		p.err = fmt.Errorf("%s is one of %v, not %.60q", name, words, word)
	}
	return word
}
