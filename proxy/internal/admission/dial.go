package admission

import (
	"context"
	"net"
	"net/netip"

	"github.com/mqtt-sluice/sluice/proxy/internal/admission/unaccepted"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/route"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/ledger"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
	"github.com/mqtt-sluice/sluice/proxy/internal/transport"
)

// Route is how a client reaches its broker. It is not kept beyond the dial, so that an idle connection stays small.
type Route struct {
	Brokers       *route.Brokers
	Source, Local netip.AddrPort
	// Certificate is the client's, or nil.
	Certificate *transport.Certificate
	// Records is where sessions are remembered, or nil.
	Records ledger.Ledger
}

// attempt is a client's way to its first dial.
type attempt struct {
	applicant       shield.Applicant
	via             Route
	socket          *unaccepted.Socket
	hasEarlyPackets bool
}

// Dial takes the client through takeover, the shared limits and the dial, in that order.
// The session is then told Dialled or Refuse.
func (e *Entry) Dial(a shield.Applicant, via Route, socket *unaccepted.Socket) {
	e.policy = a.Policy
	e.attempt = &attempt{applicant: a, via: via, socket: socket}
}

// startAttempt begins what Dial asked for. It waits for the end of the event, which shows whether packets came with the CONNECT.
func (e *Entry) startAttempt() {
	if e.attempt == nil {
		return
	}
	a := *e.attempt
	e.attempt = nil
	a.hasEarlyPackets = e.session.Standing().HasUndelivered
	dialling := e.beginDial()
	inQueue, leaveQueue := context.WithCancel(dialling)
	e.leaveQueue = leaveQueue
	id := e.client.ID
	e.inBackground(func() {
		e.awaitTurn(dialling, a)
		a.applicant.Inherits = e.inheritedPlaces(dialling)
		if dialling.Err() != nil {
			return
		}
		admitted := e.queue(inQueue, a.applicant)
		if admitted {
			e.dial(dialling, a.via, id)
		}
	})
}

// LeaveQueue is for a client that has closed with nothing to deliver. If it does not have to wait
// it is dialled all the same, as it may have only half-closed.
func (e *Entry) LeaveQueue() {
	if e.leaveQueue != nil {
		e.leaveQueue()
	}
}

// beginDial returns a context that ends when the dial has succeeded or the connection has closed.
func (e *Entry) beginDial() context.Context {
	ctx, stop := context.WithCancel(context.Background())
	e.stopDial = stop
	return ctx
}

func (e *Entry) inBackground(work func()) {
	e.gate.spawn(work, func() { e.refuse(reason.InternalError, "") })
}

// queue takes the client through the upstream's limits on connections and connects, and reports whether it is to be dialled.
func (e *Entry) queue(ctx context.Context, a shield.Applicant) bool {
	seat, refusal := e.gate.shield.Admit(ctx, a)
	if seat == nil {
		e.refuse(refusal.Reason, refusal.Detail)
		return false
	}
	posted := e.link.Post(func(*turn.Turn) {
		e.seat = seat
		if e.policy != a.Policy { // there was a reload meanwhile
			seat.SetPolicy(a.Client, e.policy)
		}
	})
	if !posted {
		seat.Close()
	}
	return posted
}

func (e *Entry) dial(ctx context.Context, via Route, id string) {
	var record *ledger.Record
	if e.client.Resumes && via.Records != nil {
		if r, known := via.Records.Load(ctx, ledger.Key{Upstream: e.client.Upstream, ClientID: id, Username: e.client.Username}); known {
			record = &r
		}
	}
	conn, address, err := via.Brokers.Dial(ctx, id, via.Source, via.Local, via.Certificate.ProxyFields()...)
	if err != nil {
		e.refuse(reason.BrokerUnreachable, err.Error())
		return
	}
	e.awaitOwnClose(ctx)
	e.supersedeOwnConnects(ctx)
	e.cancelWills(ctx)
	e.attach(conn, address, record)
}

func (e *Entry) attach(conn net.Conn, address *route.Address, record *ledger.Record) {
	e.link.Attach(conn, func(t *turn.Turn) {
		e.stopDial()
		e.stopDial = nil
		e.leaveQueue = nil
		e.address = address
		if e.stage == queueing {
			e.gate.setStage(e, dialled)
		}
		e.session.Dialled(t, record)
	})
}

func (e *Entry) refuse(r reason.Reason, detail string) {
	e.link.Post(func(t *turn.Turn) { e.session.Refuse(t, r, detail) })
}
