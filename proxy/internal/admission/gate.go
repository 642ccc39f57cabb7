// Package admission takes a client from its CONNECT to a connection with its broker. It waits for
// earlier connections that have the same client identifier, queues at the shared limits, and dials.
// All that can block runs on a goroutine, and its result reaches the session as an event.
// It knows nothing of packets, listeners or reloads.
package admission

import (
	"slices"
	"sync"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver"
	"github.com/mqtt-sluice/sluice/proxy/internal/ledger"
	"github.com/mqtt-sluice/sluice/proxy/internal/reason"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield"
	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

// Session is what admission needs of a connection's session. Its methods are called only during that connection's events.
type Session interface {
	// The two outcomes of a dial.
	Dialled(t *turn.Turn, record *ledger.Record)
	Refuse(t *turn.Turn, r reason.Reason, detail string)

	// For a newer connection that takes over from this one.
	Live() bool
	Flushing() bool
	CancelWill(t *turn.Turn, evenIfLive bool) bool
	Closed() bool
}

// Spawn runs work on a goroutine that the server waits for. If work panics, onPanic is called.
type Spawn func(work, onPanic func())

// Gate admits the clients of one server, and knows which of them share a client identifier.
type Gate struct {
	shield *shield.Shield
	spawn  Spawn

	mu   sync.Mutex
	byID map[string][]*Entry // in their order of arrival
}

// NewGate returns a gate to the limits of a shield.
func NewGate(s *shield.Shield, spawn Spawn) *Gate {
	return &Gate{shield: s, spawn: spawn, byID: map[string][]*Entry{}}
}

// Register enters a connection whose CONNECT has been read. The entry must be removed in the end.
func (g *Gate) Register(link driver.Link, s Session, c Client) *Entry {
	e := &Entry{gate: g, link: link, session: s, client: c}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.byID[c.ID] = append(g.byID[c.ID], e)
	return e
}

// rename follows a broker that assigned an identifier of its own.
func (g *Gate) rename(e *Entry, id string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.unlist(e)
	e.client.ID = id
	g.byID[id] = append(g.byID[id], e)
}

// Remove forgets an entry, and gives back all that it holds.
func (g *Gate) Remove(e *Entry) {
	e.close()
	g.mu.Lock()
	defer g.mu.Unlock()
	g.unlist(e)
}

func (g *Gate) unlist(e *Entry) {
	id := e.client.ID
	g.byID[id] = slices.DeleteFunc(g.byID[id], func(other *Entry) bool { return other == e })
	if len(g.byID[id]) == 0 {
		delete(g.byID, id)
	}
}

// maxUnacceptedPredecessors bounds the work that a flood of CONNECTs with one client identifier can cause.
const maxUnacceptedPredecessors = 4

// predecessors returns the earlier connections that e's CONNECT would take over from, newest first.
func (g *Gate) predecessors(e *Entry) (found []*Entry) {
	g.mu.Lock()
	defer g.mu.Unlock()
	sameID := g.byID[e.client.ID]
	unaccepted := 0
	for _, earlier := range slices.Backward(sameID[:slices.Index(sameID, e)]) {
		switch {
		case earlier.client.Upstream != e.client.Upstream:
		case earlier.accepted.Load():
			found = append(found, earlier)
		case unaccepted < maxUnacceptedPredecessors:
			found = append(found, earlier)
			unaccepted++
		}
	}
	return found
}
