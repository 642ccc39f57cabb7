package admission

import (
	"context"
	"crypto/sha256"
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
	// Credentials is a hash of the listener, the username, the password and the certificate.
	Credentials [sha256.Size]byte
	// Proven says that the credentials include a password or a certificate.
	Proven bool
	// Resumes says that it did not ask for Clean Start.
	Resumes bool
}

// Entry is one connection at the gate. Its methods are called during that connection's events.
type Entry struct {
	gate     *Gate
	link     driver.Link
	session  Session
	client   Client // only the ID changes, under the gate's lock
	accepted atomic.Bool

	// Touched only during events.
	policy     *policy.Policy
	address    *route.Address
	admission  *shield.Admission
	stopDial   context.CancelFunc
	leaveQueue context.CancelFunc
	waiters    []waiter
}

// ID is the client identifier at the broker.
func (e *Entry) ID() string { return e.client.ID }

// Address is the broker that was dialled, or nil.
func (e *Entry) Address() *route.Address { return e.address }

// Admission is the connection's part in the shared limits, or nil while it queues.
func (e *Entry) Admission() *shield.Admission { return e.admission }

// SetPolicy applies a reload.
func (e *Entry) SetPolicy(client policy.Client, p *policy.Policy) {
	e.policy = p
	if e.admission != nil {
		e.admission.SetPolicy(client, p)
	}
}

// Accept follows the broker's acceptance of the client under an identifier. It fails if the client's quota is full.
func (e *Entry) Accept(id string, counters *stats.Counters) (*shield.Admission, bool) {
	ok := e.admission.Accept(e.address.String(), e.policy.Weight, counters, e.link.Wake)
	if !ok {
		return nil, false
	}
	e.accepted.Store(true)
	if id != e.client.ID {
		e.gate.rename(e, id)
	}
	return e.admission, true
}

// Settle ends an event, and lets go whoever waited for what it did.
func (e *Entry) Settle() {
	if e.session.Closed() {
		e.close()
	} else if len(e.waiters) > 0 {
		e.notifyWaiters()
	}
}

// close gives back what others may be waiting for, without waiting for the sockets to linger. It may be called again.
func (e *Entry) close() {
	if e.stopDial != nil {
		e.stopDial()
	}
	if e.admission != nil {
		e.admission.Close()
	}
	for _, w := range e.waiters {
		close(w.done)
	}
	e.waiters = nil
}
