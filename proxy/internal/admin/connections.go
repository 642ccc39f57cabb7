package admin

import (
	"cmp"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/internal/selector"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

const maxPage = 1000

func (h *handlers) connections(w http.ResponseWriter, r *http.Request) {
	listing, err := h.list(r.URL.Query(), 100)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	sendJSON(w, listing)
}

// selection is a parsed query.
type selection struct {
	globs         map[string][]string
	limit, offset int
	byID          bool
}

// filters are the fields that a query can select by.
func filters(c *stats.Connection, name string) (field string, known bool) {
	switch name {
	case "client_id":
		return c.ClientID, true
	case "username":
		return c.Username, true
	case "source":
		host, _, _ := net.SplitHostPort(c.Source)
		return host, true
	case "listener":
		return c.Listener, true
	case "policy":
		return c.Policy, true
	case "state":
		return c.State, true
	case "waits_for":
		return c.WaitsFor, true
	case "held_by":
		return cmp.Or(c.Flows[turn.Broker].HeldBy, c.Flows[turn.Client].HeldBy).String(), true
	}
	return "", false
}

func parseQuery(query url.Values, limit int) (s selection, err error) {
	s = selection{globs: map[string][]string{}, limit: limit}
	for name, values := range query {
		switch _, isFilter := filters(new(stats.Connection), name); {
		case isFilter:
			s.globs[name] = values
		case name == "limit":
			s.limit, err = strconv.Atoi(values[0])
			if err != nil || s.limit < 0 {
				return s, fmt.Errorf("limit is a whole number, of which %d are served at most", maxPage)
			}
		case name == "offset":
			s.offset, err = strconv.Atoi(values[0])
			if err != nil || s.offset < 0 {
				return s, fmt.Errorf("offset is a whole number, not %q", values[0])
			}
		case name == "sort" && (values[0] == "busiest" || values[0] == "client_id"):
			s.byID = values[0] == "client_id"
		default:
			return s, fmt.Errorf("%q is wrong here. Filters: client_id, username, source, listener, policy, state, held_by, waits_for. "+
				"Paging: limit, offset, sort=busiest or sort=client_id", name)
		}
	}
	return s, nil
}

func (s *selection) excludes(c *stats.Connection) bool {
	for name, globs := range s.globs {
		if field, _ := filters(c, name); !selector.AnyGlob(globs, field) {
			return true
		}
	}
	return false
}

func (s *selection) compare(a, b *stats.Connection) int {
	held := func(c *stats.Connection) int { return c.Flows[0].Held + c.Flows[1].Held }
	pace := func(c *stats.Connection) float64 { return c.Flows[0].PerSecond + c.Flows[1].PerSecond }
	sent := func(c *stats.Connection) int64 { return c.Flows[0].Messages + c.Flows[1].Messages }
	busier := 0
	if !s.byID {
		busier = cmp.Or(cmp.Compare(held(b), held(a)), cmp.Compare(pace(b), pace(a)), cmp.Compare(sent(b), sent(a)))
	}
	return cmp.Or(busier, strings.Compare(a.ClientID, b.ClientID), strings.Compare(a.Source, b.Source))
}

func (h *handlers) list(query url.Values, limit int) (adminapi.Listing, error) {
	s, err := parseQuery(query, limit)
	if err != nil {
		return adminapi.Listing{}, err
	}
	var chosen []*stats.Connection
	all := h.source.Connections()
	for i := range all {
		if !s.excludes(&all[i]) {
			chosen = append(chosen, &all[i])
		}
	}
	slices.SortFunc(chosen, s.compare)
	listing := adminapi.Listing{Total: len(chosen), Offset: s.offset, Connections: []adminapi.Connection{}}
	for _, a := range h.source.Status().Addresses {
		listing.Brokers = append(listing.Brokers, adminapi.Broker{Upstream: a.Upstream, Address: a.Address, State: a.State})
	}
	chosen = chosen[min(s.offset, len(chosen)):]
	for _, c := range chosen[:min(s.limit, maxPage, len(chosen))] {
		row := adminapi.Connection{
			ClientID: c.ClientID, Username: c.Username, Source: c.Source, Listener: c.Listener, Upstream: c.Upstream,
			Address: c.Address, Policy: c.Policy, State: c.State, ClientProtocol: c.ClientProtocol, BrokerProtocol: c.BrokerProtocol,
			Since: c.Since.UTC(), ToBroker: flow(c.Flows[turn.Broker]), ToClient: flow(c.Flows[turn.Client]), WaitsFor: c.WaitsFor,
		}
		if c.Protected {
			row.Lag = &adminapi.Lag{Messages: c.LagMessages, Bytes: c.LagBytes}
		}
		listing.Connections = append(listing.Connections, row)
	}
	return listing, nil
}

func flow(f stats.ConnectionFlow) adminapi.Flow {
	return adminapi.Flow{
		Window: f.Window, InFlight: f.InFlight, Held: f.Held, HeldBytes: f.HeldBytes, HeldBy: f.HeldBy.String(),
		Paused: f.Paused, Messages: f.Messages, PerSecond: f.PerSecond, Stripped: f.Stripped, WouldBeHeldBy: f.WouldBeHeldBy.String(),
	}
}
