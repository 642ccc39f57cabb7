package admin

import (
	"cmp"
	"slices"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

// namedClients is how many clients are named for each hold.
const namedClients = 5

// connectQueues are the settings at which clients wait to be dialled.
var connectQueues = map[string]limit.Limit{"connects_per_second": limit.ConnectRate, "max_connecting": limit.MaxConnecting}

// hold is a limit that traffic is meeting, with what is known of those who meet it.
type hold struct {
	stats.Cause
	waiting     int64
	perSecond   float64
	clients     leaders[stats.Connection]
	addresses   map[string]bool // of their brokers
	moving      bool            // messages still reach the receiver of at least one of them
	windowGrows bool            // their policy sets no to_broker.window
}

type holdSet map[stats.Cause]*hold

func (s holdSet) at(cause stats.Cause) *hold {
	if s[cause] == nil {
		busiest := leaders[stats.Connection]{size: namedClients, compare: new(selection).compare}
		s[cause] = &hold{Cause: cause, clients: busiest, addresses: map[string]bool{}}
	}
	return s[cause]
}

// held returns the limits that hold a connection now, or have delayed messages of late.
func (m *moment) held() holdSet {
	held := holdSet{}
	stillHeld := map[stats.Cause]bool{} // by policy and side alone
	for cause, n := range m.now.Waiting {
		held.at(cause).waiting = n
		stillHeld[stats.Cause{Policy: cause.Policy, Side: cause.Side}] = true
	}
	for cause := range m.now.Delayed {
		rate := m.rate(func(s *stats.Sample) int64 { return s.Delayed[cause] })
		// A backlog brushes against other limits on its way, which would only distract from the one that holds it.
		isIncidental := held[cause] == nil && stillHeld[stats.Cause{Policy: cause.Policy, Side: cause.Side}]
		if rate > 0 && !isIncidental {
			held.at(cause).perSecond = rate
		}
	}
	return held
}

// observed returns the limits that policies in observe mode have met of late.
func (m *moment) observed() holdSet {
	observed := holdSet{}
	for cause := range m.now.Observed {
		rate := perSecond(m.before(recentSpan), m.now, func(s *stats.Sample) int64 { return s.Observed[cause] })
		if rate > 0 && slices.Contains(m.status.Observing, cause.Policy) {
			observed.at(cause).perSecond = rate
		}
	}
	return observed
}

// holds returns what is holding traffic, and what would but for observe mode. allIsWell says that no subscriber is in trouble.
func (m *moment) holds(brokers []adminapi.BrokerHealth, allIsWell bool) (holding, wouldHold []adminapi.Hold) {
	held := m.held()
	observed := m.observed()
	if len(held)+len(observed) > 0 {
		findClients(m.connections(), held, observed)
	}
	m.addConnectQueues(held)

	holding = []adminapi.Hold{}
	for _, h := range held {
		row := h.row(directions[h.Side])
		if p := m.status.Policy(h.Policy); p != nil {
			h.windowGrows = p.ToBroker.Window == 0
		}
		row.Cause, row.Advice = explain(h, brokers, m.status.Limits)
		if row.Advice == briefAdvice && !allIsWell {
			row.Advice = briefAdviceInTrouble
		}
		holding = append(holding, row)
	}
	wouldHold = []adminapi.Hold{}
	for _, h := range observed {
		row := h.row("")
		row.Connections = int64(h.clients.offered)
		row.Cause = meanings[h.Limit]
		wouldHold = append(wouldHold, row)
	}
	slices.SortFunc(holding, compareHolds)
	slices.SortFunc(wouldHold, compareHolds)
	return holding, wouldHold
}

func findClients(all []stats.Connection, held, observed holdSet) {
	for i := range all {
		c := &all[i]
		for side, f := range c.Flows {
			if h := held[stats.Cause{Policy: c.Policy, Limit: f.HeldBy, Side: side}]; h != nil {
				h.clients.offer(c)
				h.addresses[c.Address] = true
				h.moving = h.moving || f.PerSecond > 0
			}
			alreadyOffered := side > 0 && f.WouldBeHeldBy == c.Flows[0].WouldBeHeldBy
			if h := observed[stats.Cause{Policy: c.Policy, Limit: f.WouldBeHeldBy}]; h != nil && !alreadyOffered {
				h.clients.offer(c)
			}
		}
	}
}

func (m *moment) addConnectQueues(held holdSet) {
	for _, l := range m.status.Limits {
		queue, isQueue := connectQueues[l.Setting]
		if !isQueue || l.Waiting == 0 {
			continue
		}
		h := held.at(stats.Cause{Limit: queue, Side: int(turn.Broker)})
		h.waiting += int64(l.Waiting)
		for _, a := range m.status.Addresses {
			if a.Upstream == l.Name {
				h.addresses[a.Address] = true
			}
		}
	}
}

func (h *hold) row(direction string) adminapi.Hold {
	row := adminapi.Hold{
		Limit: h.Limit.String(), Direction: direction, Policy: h.Policy,
		Connections: h.waiting, PerSecond: h.perSecond, Clients: []string{},
	}
	for _, c := range h.clients.first {
		row.Clients = append(row.Clients, c.ClientID)
		waitsForAnother := c.WaitsFor != "" && !slices.Contains(row.WaitsFor, c.WaitsFor)
		if h.Limit == limit.Backpressure && waitsForAnother {
			row.WaitsFor = append(row.WaitsFor, c.WaitsFor)
		}
	}
	return row
}

func compareHolds(a, b adminapi.Hold) int {
	return cmp.Or(
		cmp.Compare(b.Connections, a.Connections),
		cmp.Compare(a.Limit, b.Limit),
		cmp.Compare(a.Policy, b.Policy),
		cmp.Compare(a.Direction, b.Direction),
	)
}
