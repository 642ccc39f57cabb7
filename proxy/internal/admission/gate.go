// Package admission takes a client from its CONNECT to a connection with its broker. It waits for
// earlier connections that have the same client identifier, queues at the shared limits, and dials.
// All that can block runs on a goroutine, and its result reaches the session as an event.
// It knows nothing of packets, listeners or reloads.
package admission

import (
	"math"
	"slices"
	"sync"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/ledger"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// Session is what admission needs of a connection's session. Its methods are called only during that connection's events.
type Session interface {
	// The two outcomes of a dial.
	Dialled(t *turn.Turn, record *ledger.Record)
	Refuse(t *turn.Turn, r reason.Reason, detail string)

	// For a newer connection that takes over from this one.
	Standing() session.Standing
	Overdue(now time.Duration) bool
	Supersede(t *turn.Turn)
	CancelWill(t *turn.Turn, evenIfConnected bool) bool

	// For the broker's close, which may be a takeover.
	NoteTakenOver()
	WriteFailed(t *turn.Turn, to turn.Side, err error)
	EOF(t *turn.Turn, from turn.Side, err error)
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

// Register enters a connection whose CONNECT has been read. The entry must be closed in the end.
func (g *Gate) Register(link driver.Link, s Session, c Client) *Entry {
	e := &Entry{gate: g, link: link, session: s, client: c}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.list(e)
	for _, other := range g.byID[c.ID] {
		switch {
		case !e.sameUpstream(other):
		case other.unansweredBefore(e):
			other.markOutdated()
		case e.before(other):
			e.readLate = true
			e.outdated.Store(true)
		}
	}
	return e
}

// list keeps the entries in their order of arrival, which need not be the order in which their CONNECTs were read.
func (g *Gate) list(e *Entry) {
	sameID := g.byID[e.client.ID]
	at := len(sameID)
	for at > 0 && e.before(sameID[at-1]) {
		at--
	}
	g.byID[e.client.ID] = slices.Insert(sameID, at, e)
}

func (g *Gate) unlist(e *Entry) {
	id := e.client.ID
	g.byID[id] = slices.DeleteFunc(g.byID[id], func(other *Entry) bool { return other == e })
	if len(g.byID[id]) == 0 {
		delete(g.byID, id)
	}
}

// rename follows a broker that assigned an identifier of its own.
func (g *Gate) rename(e *Entry, id string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.unlist(e)
	e.client.ID = id
	g.list(e)
}

// setStage is called during an event of the entry's. A closed entry is forgotten.
func (g *Gate) setStage(e *Entry, next stage) {
	g.mu.Lock()
	defer g.mu.Unlock()
	e.stage = next
	if next == closed {
		g.unlist(e)
	}
}

// namesakes returns the other entries that have e's client identifier and upstream and that match, newest first.
// matches is called under the gate's lock.
func (g *Gate) namesakes(e *Entry, matches func(*Entry) bool) []*Entry {
	return g.find(e, matches, math.MaxInt)
}

// newest returns the first of those, or nil.
func (g *Gate) newest(e *Entry, matches func(*Entry) bool) *Entry {
	if found := g.find(e, matches, 1); len(found) > 0 {
		return found[0]
	}
	return nil
}

func (g *Gate) hasNamesake(e *Entry) bool {
	return g.newest(e, func(*Entry) bool { return true }) != nil
}

func (g *Gate) find(e *Entry, matches func(*Entry) bool, most int) (found []*Entry) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, other := range slices.Backward(g.byID[e.client.ID]) {
		if other != e && e.sameUpstream(other) && matches(other) {
			found = append(found, other)
		}
		if len(found) == most {
			break
		}
	}
	return found
}
