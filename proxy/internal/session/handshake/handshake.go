// Package handshake takes a connection from the client's CONNECT to its CONNACK. It writes the CONNECT that the broker gets,
// finds out the broker's version, resumes or wipes the session, agrees on the terms, and words refusals.
// It must not know the session's phase, and never dials or closes: it returns an Outcome, and the session acts on that.
package handshake

import (
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/environment"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/ledger"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
)

const (
	client = turn.Client
	broker = turn.Broker
)

// Host is what a handshake asks of the world around it. Its methods must neither block nor call the session.
type Host interface {
	// CertifiedUsername is the username that replaces whatever the CONNECT claims, or empty if the claim stands.
	CertifiedUsername() string
	// GaveUp says that the client closed with nothing to deliver, so that a wait for a dial is pointless.
	GaveUp()
	// ConnectAnswered says that the broker has answered the CONNECT with a refusal or an AUTH.
	ConnectAnswered()
	Versions
}

// Handshake is the state that is needed only until the broker accepts.
type Handshake struct {
	env            *environment.Environment
	host           Host
	client, broker *peer.Peer

	raw         []byte // the client's CONNECT
	connect     codec.Connect
	clientID    string        // the client's own, or the one to assign
	early       []byte        // what the client has sent since
	scanned     int           // how much of early is known to hold no AUTH
	timeout     time.Duration // the listener's connect_timeout
	sloppiness  error         // what is wrong with a CONNECT that can be passed on all the same
	brokerEarly []byte        // what the broker has sent ahead of its CONNACK

	clientClosed bool
	altered      bool // connect has been changed, so raw must not be sent in its place

	detection
	resumption
}

// New returns a handshake that expects a CONNECT. Should the client close after it, the broker has timeout to answer.
func New(env *environment.Environment, host Host, timeout time.Duration) *Handshake {
	return &Handshake{env: env, host: host, client: &env.Peers[client], broker: &env.Peers[broker], timeout: timeout}
}

// Connect is the client's CONNECT, once it has been read.
func (h *Handshake) Connect() *codec.Connect { return &h.connect }

// ClientID is the CONNECT's, or else the one that sluice will assign or the broker has.
func (h *Handshake) ClientID() string { return h.clientID }

// Authenticating reports whether the client has asked for enhanced authentication.
func (h *Handshake) Authenticating() bool {
	_, ok := h.connect.Properties.Find(codec.AuthenticationMethod)
	return ok
}

// Dialled follows each new connection to the broker. The first time, record is what is remembered of the client's session, if anything.
func (h *Handshake) Dialled(now time.Duration, record *ledger.Record) {
	if h.broker.Version == 0 {
		h.chooseVersion()
		h.readRecord(now, record)
	}
	h.broker.Reopen()
	h.brokerEarly = nil
}

// ConnackDueAt is when the broker will have left a CONNECT or an AUTH unanswered for too long, or zero for never.
func (h *Handshake) ConnackDueAt(now time.Duration) (at time.Duration) {
	if ackTimeout := h.env.Upstream.AckTimeout; ackTimeout > 0 {
		at = now + ackTimeout
	}
	if h.clientClosed && len(h.early) == 0 { // at most it has half-closed, and probably nobody waits for the answer
		at = turn.Earlier(at, now+h.timeout)
	}
	return at
}

// OnClientClose follows a close after the CONNECT. What the client has sent is still to be delivered.
func (h *Handshake) OnClientClose() {
	h.clientClosed = true
	if len(h.early) == 0 {
		h.host.GaveUp()
	}
}

// ClientClosed reports whether there has been such a close.
func (h *Handshake) ClientClosed() bool { return h.clientClosed }

// ConnectMemory is what the copy of the CONNECT costs.
func (h *Handshake) ConnectMemory() int { return cap(h.raw) }

// Memory is what all the bytes that the handshake keeps cost.
func (h *Handshake) Memory() int { return cap(h.raw) + cap(h.early) + cap(h.brokerEarly) }
