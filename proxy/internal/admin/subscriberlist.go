package admin

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"sync"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/internal/selector"
	"github.com/mqtt-sluice/sluice/proxy/internal/admin/subscribers"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

func (p *pages) listSubscribers(w http.ResponseWriter, r *http.Request) {
	q, err := parseSubscriberQuery(r.URL.Query(), p.snapshot.get)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	sendJSON(w, q.page(p.source.Subscribers()))
}

// subscriberQuery chooses subscribers by the filters of connections, and by their state of backpressure.
type subscriberQuery struct {
	selection
	states []string
	// needsConnection says that there is a filter on something that only a connection has, such as its source.
	needsConnection bool
	// connected has the identifiers of the connections that pass the filters. It is costly.
	connected func() map[string]bool
}

func parseSubscriberQuery(query url.Values, connections func() []stats.Connection) (*subscriberQuery, error) {
	q := &subscriberQuery{states: query["backpressure"]}
	query.Del("backpressure")
	var err error
	q.selection, err = parseQuery(query, 100)
	if err != nil {
		return nil, fmt.Errorf("%w. Subscribers also have the filter backpressure", err)
	}
	for name := range q.globs {
		if name != "client_id" && name != "username" && name != "policy" {
			q.needsConnection = true
		}
	}
	q.connected = sync.OnceValue(func() map[string]bool { return q.identifiers(connections()) })
	return q, nil
}

func (s *selection) identifiers(all []stats.Connection) map[string]bool {
	ids := map[string]bool{}
	for i := range all {
		if !s.excludes(&all[i]) {
			ids[all[i].ClientID] = true
		}
	}
	return ids
}

// fitsItself reports whether a subscriber passes the filters under its own name.
func (q *subscriberQuery) fitsItself(s *stats.Subscriber) bool {
	if q.needsConnection {
		return q.connected()[s.Name]
	}
	return !q.excludes(&stats.Connection{ClientID: s.Name, Username: s.Username, Policy: s.Policy})
}

// fitsByMember reports whether one of a group's members passes the filters.
func (q *subscriberQuery) fitsByMember(s *stats.Subscriber) bool {
	_, asksUsername := q.globs["username"] // a group's row has no usernames
	return slices.ContainsFunc(s.Members, func(id string) bool {
		if q.needsConnection || asksUsername {
			return q.connected()[id]
		}
		return !q.excludes(&stats.Connection{ClientID: id, Policy: s.Policy})
	})
}

// page puts the groups that were found by a member after the rest, so that a client's own row comes first.
func (q *subscriberQuery) page(all []stats.Subscriber) adminapi.Subscribers {
	order := subscribers.WorstFirst
	if q.byID {
		order = subscribers.ByName
	}
	var own, groups []*stats.Subscriber
	for i := range all {
		switch s := &all[i]; {
		case !selector.AnyGlob(q.states, string(s.Backpressure)):
		case q.fitsItself(s):
			own = append(own, s)
		case q.fitsByMember(s):
			groups = append(groups, s)
		}
	}
	slices.SortFunc(own, order)
	slices.SortFunc(groups, order)
	chosen := slices.Concat(own, groups)
	rest := chosen[min(q.offset, len(chosen)):]
	return adminapi.Subscribers{Total: len(chosen), Offset: q.offset, Subscribers: subscribers.Rows(rest[:min(q.limit, maxPage, len(rest))])}
}
