package admission

import (
	"context"
	"net/netip"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

// Only the broker knows whether a CONNECT takes an older connection over, as one with tenants has a session for each username.
// So sluice never closes the older one. It waits for the broker to do that, and calls the close a takeover if it
// comes within takeoverTime of a namesake's acceptance, before or after.
const takeoverTime = 2 * time.Second

// successor is a newer connection that has taken, or may have taken, an entry's place.
type successor struct {
	source     netip.AddrPort
	acceptedAt time.Time // zero if it superseded a CONNECT
}

// markOutdated tells an unaccepted entry that a newer CONNECT has its client identifier.
// The username need not match: it may hold a fresh token, and only a CONNECT that has nothing to lose is superseded.
func (e *Entry) markOutdated() {
	already := e.outdated.Swap(true)
	if !already {
		e.link.Wake()
	}
}

// settleUnaccepted supersedes an outdated CONNECT whose client has gone. One that has packets behind it keeps its turn.
func (e *Entry) settleUnaccepted() {
	standing := e.session.Standing()
	if !standing.LeftUnanswered {
		return
	}
	e.clientLeft.Store(true)
	if e.outdated.Load() && !standing.HasUndelivered {
		e.link.Post(e.session.Supersede)
	}
}

// announceAcceptance tells the connections that the broker may now close why it would.
func (e *Entry) announceAcceptance() {
	for _, old := range e.gate.namesakes(e, isAccepted) {
		old.successor.Store(&successor{source: e.client.Source, acceptedAt: time.Now()})
	}
}

func (e *Entry) justSucceeded() bool {
	s := e.successor.Load()
	return s != nil && time.Since(s.acceptedAt) < takeoverTime
}

// Successor returns the address of the newer connection that has this one's client identifier, if there is one.
func (e *Entry) Successor() (source netip.AddrPort, ok bool) {
	if s := e.successor.Load(); s != nil {
		return s.source, true
	}
	// An MQTT 5 broker may tell the old connection before it answers the new one.
	if rival := e.gate.newest(e, isDialled); rival != nil {
		return rival.client.Source, true
	}
	return netip.AddrPort{}, false
}

func isDialled(e *Entry) bool { return e.stage == dialled }

// BrokerClosed stands in for the session's EOF from the broker. While the broker has yet to answer a namesake's CONNECT,
// it cannot be told whether the close is a takeover. The session then stops sending, and is told of the close later.
func (e *Entry) BrokerClosed(t *turn.Turn, err error) {
	var rivals []*Entry
	if e.stage == accepted && e.session.Standing().ClientConnected {
		rivals = e.gate.namesakes(e, isDialled)
	}
	if len(rivals) == 0 || e.justSucceeded() {
		e.passBrokerClose(t, err)
		return
	}
	e.session.WriteFailed(t, turn.Broker, err)
	pass := func() { e.link.Post(func(t *turn.Turn) { e.passBrokerClose(t, err) }) }
	e.gate.spawn(func() {
		e.awaitVerdict(rivals)
		pass()
	}, pass)
}

// awaitVerdict waits until the broker has accepted one of the rivals or refused them all.
func (e *Entry) awaitVerdict(rivals []*Entry) {
	ctx, cancel := context.WithTimeout(context.Background(), takeoverTime)
	defer cancel()
	for _, rival := range rivals {
		rival.await(ctx, (*Entry).answered)
		if e.justSucceeded() {
			return
		}
	}
}

func (e *Entry) passBrokerClose(t *turn.Turn, err error) {
	if e.justSucceeded() {
		e.session.NoteTakenOver()
	}
	e.session.EOF(t, turn.Broker, err)
}
