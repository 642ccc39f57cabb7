package admission

import (
	"context"
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield"
)

// A broker lets the last CONNECT with a client identifier win, and cuts off what the loser had not sent it.
// Sluice holds CONNECTs and messages back, so it must see to it that the broker gets them in the client's order.
// This file is the newer connection's part in that, and takenover.go is the older one's.
//
// The broker has not judged the newer client yet, so what it may do depends on what it shares with an earlier one.
// With the same credentials it counts as the same client. With only the same username it may be that client
// with a fresh token, or somebody who is guessing. With another username it may belong to another tenant.

const (
	// flushWait is how long a CONNECT waits for earlier connections.
	flushWait = 3 * time.Second
	// shortWait is how long it waits for what may never come: the answer to a CONNECT
	// that has other credentials, or the close by which a broker shows that it has read a flush.
	shortWait = 250 * time.Millisecond
	// stayWait is how long a client must stay to show that it waits for its answer, and did not come only to publish and close.
	stayWait = time.Second
	// closeWait is how long a close that came right behind a CONNECT may take to be read.
	closeWait = 100 * time.Millisecond
	// cancelWait is how long it waits for the broker to take note of a cancelled will.
	cancelWait = 2 * time.Second
	// orderPause is how often it looks whether the sockets that came just before it have been read.
	orderPause = time.Millisecond
)

// awaitTurn waits until the CONNECT can cut nothing short, or until it has waited long enough.
func (e *Entry) awaitTurn(ctx context.Context, a attempt) {
	if a.hasEarlyPackets || e.gate.hasNamesake(e) {
		for a.socket.MayBeAhead() && ctx.Err() == nil {
			time.Sleep(orderPause)
		}
	}
	if !e.gate.hasNamesake(e) {
		return
	}
	patience, cancel := context.WithTimeout(ctx, flushWait)
	defer cancel()
	e.awaitOwnConnectsBriefly(patience)
	if e.clientLeft.Load() {
		// Nobody waits for this answer, so a client that connects, publishes and closes in a loop keeps its order however slow the broker is.
		e.awaitOwnConnects(ctx)
		patience, cancel = context.WithTimeout(ctx, flushWait)
		defer cancel()
	}
	e.awaitFlushes(patience)
	if other := e.gate.newest(e, e.followsOtherConnect); other != nil {
		briefly, cancel := context.WithTimeout(patience, shortWait)
		defer cancel()
		other.await(briefly, (*Entry).answered)
		e.awaitFlushes(patience)
	}
}

// awaitOwnConnectsBriefly gives up once the oldest of them has been waited for long enough, by this attempt or by earlier ones.
// Even then it waits for stayWait, as only a client that stays may go past them.
func (e *Entry) awaitOwnConnectsBriefly(ctx context.Context) {
	own := e.gate.namesakes(e, e.followsOwnConnect)
	if len(own) == 0 {
		return
	}
	deadline := e.deadlineFor(ctx, own[len(own)-1])
	ctx, cancel := context.WithTimeout(ctx, max(time.Until(deadline), stayWait))
	defer cancel()
	e.awaitOwnConnects(ctx)
}

// awaitOwnConnects waits for the answers to the same client's earlier CONNECTs.
func (e *Entry) awaitOwnConnects(ctx context.Context) {
	for ctx.Err() == nil {
		previous := e.gate.newest(e, e.followsOwnConnect)
		if previous == nil {
			return
		}
		previous.await(ctx, (*Entry).answered)
	}
}

func (e *Entry) followsOwnConnect(other *Entry) bool {
	return other.unansweredBefore(e) && e.sameCredentials(other)
}

func (e *Entry) followsOtherConnect(other *Entry) bool {
	return other.unansweredBefore(e) && e.sameUsername(other) && !e.sameCredentials(other)
}

func (e *Entry) answered() bool { return e.stage >= accepted }

func (e *Entry) awaitFlushes(ctx context.Context) {
	for _, old := range e.gate.namesakes(e, isAccepted) {
		e.awaitFlush(ctx, old)
	}
}

// awaitFlush waits until an accepted connection's messages have reached the broker.
func (e *Entry) awaitFlush(ctx context.Context, old *Entry) {
	ctx, stop := context.WithDeadline(ctx, e.deadlineFor(ctx, old))
	defer stop()
	sameClient := e.sameCredentials(old)
	old.await(ctx, func(old *Entry) bool { return old.flushedFor(sameClient) })
	briefly, cancel := context.WithTimeout(ctx, shortWait)
	defer cancel()
	old.await(briefly, func(old *Entry) bool { return !old.session.Standing().Finishing })
}

// awaitOwnClose holds back a CONNECT that a newer one has overtaken, and which it would throw off the broker.
// Its client has most likely gone, and it is superseded as soon as that close has been read.
func (e *Entry) awaitOwnClose(ctx context.Context) {
	if !e.outdated.Load() {
		return
	}
	hasOvertaken := func(other *Entry) bool { return e.before(other) && other.stage != queueing }
	if !e.readLate && e.gate.newest(e, hasOvertaken) == nil {
		return
	}
	select {
	case <-ctx.Done():
	case <-time.After(closeWait):
	}
}

// supersedeOwnConnects ends the same client's earlier CONNECTs that have still not been sent, as they would throw this one off the broker.
func (e *Entry) supersedeOwnConnects(ctx context.Context) {
	isUnsent := func(other *Entry) bool { return other.before(e) && other.stage == queueing && e.sameCredentials(other) }
	for _, old := range e.gate.namesakes(e, isUnsent) {
		old.ask(ctx, func(t *turn.Turn) {
			if old.stage == queueing {
				old.successor.Store(&successor{source: e.client.Source})
				old.session.Supersede(t)
			}
		})
	}
}

// inheritedPlaces returns the places under the connection caps that need not be free, as a takeover adds no connection.
// The upstream's cap applies before the broker has judged the client, so that place goes only to what is surely the same client.
func (e *Entry) inheritedPlaces(ctx context.Context) shield.Places {
	candidates := e.gate.namesakes(e, isAccepted)
	if len(candidates) == 0 {
		return shield.Places{}
	}
	old := candidates[max(slices.IndexFunc(candidates, e.sameCredentials), 0)]
	var places shield.Places // written in the old connection's event, so it may be read only once that has run
	ran := old.ask(ctx, func(*turn.Turn) {
		sameClient := e.sameCredentials(old) && (e.client.Proven || !old.session.Standing().ClientConnected)
		places = old.seat.Places(sameClient)
	})
	if !ran {
		return shield.Places{}
	}
	return places
}

// cancelWills ends the delayed wills of this client's earlier connections. It must come before the CONNECT, which would make
// the broker fire them. The broker may yet refuse that CONNECT, so a connection that looks connected is ended only if it has missed its keep-alive.
func (e *Entry) cancelWills(ctx context.Context) {
	isOwn := func(other *Entry) bool { return isAccepted(other) && e.sameCredentials(other) }
	for _, old := range e.gate.namesakes(e, isOwn) {
		ending := false
		ran := old.ask(ctx, func(t *turn.Turn) {
			evenIfConnected := e.client.Proven && old.session.Overdue(t.Now)
			ending = old.session.CancelWill(t, evenIfConnected)
		})
		if ran && ending {
			limited, cancel := context.WithTimeout(ctx, cancelWait)
			old.await(limited, func(old *Entry) bool { return old.session.Closed() })
			cancel()
		}
	}
}

func isAccepted(e *Entry) bool { return e.stage == accepted }

func (e *Entry) before(other *Entry) bool { return e.client.Arrival < other.client.Arrival }

func (e *Entry) unansweredBefore(other *Entry) bool { return e.before(other) && !e.answered() }

func (e *Entry) sameUpstream(other *Entry) bool { return e.client.Upstream == other.client.Upstream }

func (e *Entry) sameUsername(other *Entry) bool { return e.client.Username == other.client.Username }

func (e *Entry) sameCredentials(other *Entry) bool {
	return e.client.Credentials == other.client.Credentials
}
