package admission

import (
	"context"
	"crypto/sha256"
	"net/netip"
	"sync/atomic"

	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver"
	"github.com/mqtt-sluice/sluice/proxy/internal/route"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

// Client is what admission knows of a client.
type Client struct {
	// ID is the client identifier at the broker.
	ID       string
	Upstream string // its name
	Username string
	// Credentials stands for the listener, the username, the password and the certificate.
	Credentials Credentials
	// Proven says that the credentials include a password or a certificate.
	Proven bool
	// Resumes says that it did not ask for Clean Start.
	Resumes bool
	// Source is its address, and Arrival its socket's number in the order of all arrivals.
	Source  netip.AddrPort
	Arrival uint64
}

// Credentials is the first half of a SHA-256, which is enough that nobody can match another client's.
type Credentials [sha256.Size / 2]byte

// HashCredentials returns the Credentials that stand for some bytes.
func HashCredentials(text []byte) Credentials {
	sum := sha256.Sum256(text)
	return Credentials(sum[:len(Credentials{})])
}

// stage is how far a CONNECT has come. The session's phase has the details, but only its own events may read that. This is what
// other connections go by, and all else outside the session is worked out from the two. It only ever rises.
type stage uint8

const (
	queueing stage = iota
	dialled        // the broker has its CONNECT
	accepted
	closed
)

// Entry is one connection at the gate. Its methods are called during that connection's events.
type Entry struct {
	gate     *Gate
	link     driver.Link
	session  Session
	client   Client // only the ID changes, under the gate's lock
	stage    stage  // changes during its own events, under the gate's lock
	readLate bool   // a CONNECT that came after its own was read before it

	outdated   atomic.Bool // a newer CONNECT has its client identifier
	clientLeft atomic.Bool // its client closed before the broker's answer
	successor  atomic.Pointer[successor]

	// Touched only during events.
	policy     *policy.Policy
	address    *route.Address
	seat       *shield.Seat
	stopDial   context.CancelFunc
	leaveQueue context.CancelFunc
	attempt    *attempt // from Dial to the end of its event
	waiters    []waiter
	firstWaits *firstWaits // nil unless its answer or its flush has been waited for
}

// ID is the client identifier at the broker.
func (e *Entry) ID() string { return e.client.ID }

// Address is the broker that was dialled, or nil.
func (e *Entry) Address() *route.Address { return e.address }

// Seat is the connection's part in the shared limits, or nil while it queues.
func (e *Entry) Seat() *shield.Seat { return e.seat }

// SetPolicy applies a reload.
func (e *Entry) SetPolicy(client policy.Client, p *policy.Policy) {
	e.policy = p
	if e.seat != nil {
		e.seat.SetPolicy(client, p)
	}
}

// Accept follows the broker's acceptance of the client under an identifier. It fails if the client's quota is full.
func (e *Entry) Accept(id string, counters *stats.Counters) (*shield.Limiter, bool) {
	limiter, ok := e.seat.Accept(e.address.String(), e.policy.Weight, e.link.Shard(), counters, e.link.Wake)
	if !ok {
		return nil, false
	}
	if id != e.client.ID {
		e.gate.rename(e, id)
	}
	// The announcement comes first, so that an older connection finds this one either still dialled or announced.
	e.announceAcceptance()
	e.gate.setStage(e, accepted)
	e.firstWaits = nil // the wait for its flush is a new one
	return limiter, true
}

// Settle ends an event, and lets go whoever waited for what it did.
func (e *Entry) Settle() {
	if e.session.Closed() {
		e.Close()
		return
	}
	if e.stage < accepted {
		e.settleUnaccepted()
		e.startAttempt()
	}
	if e.firstWaits != nil && e.answered() && !e.session.Standing().HasUndelivered {
		e.firstWaits = nil
	}
	if len(e.waiters) > 0 {
		e.notifyWaiters()
	}
}

// Close gives back what others may be waiting for, without waiting for the sockets to linger. It may be called again.
func (e *Entry) Close() {
	if e.stopDial != nil {
		e.stopDial()
	}
	if e.seat != nil {
		e.seat.Close()
	}
	if e.stage != closed {
		e.gate.setStage(e, closed)
	}
	e.notifyWaiters()
}
