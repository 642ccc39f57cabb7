package handshake

import (
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/ledger"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/legacy"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/backpressure"
)

// resumption is what a handshake knows of the client's earlier session.
type resumption struct {
	record     *ledger.Record
	legacy     *legacy.Client
	fresh      bool // the session is to start anew
	wiped      bool // the broker is known to have no old session
	wiping     bool // this connect is only to make it so
	persistent bool // this connect asks the broker to keep the session
}

// readRecord decides whether the session starts anew. record may be nil.
func (h *Handshake) readRecord(now time.Duration, record *ledger.Record) {
	h.record = record
	expired := record != nil && !record.End.IsZero() && !h.env.Wall(now).Before(record.End)
	h.fresh = h.connect.CleanStart || expired
}

// translateConnect maps Clean Start and Session Expiry onto the one flag that a 3.x broker has.
// To start anew and also be kept takes two connects: a clean one that wipes the old session, and then a persistent one.
func (h *Handshake) translateConnect(c *codec.Connect) error {
	keep := !c.CleanStart
	if h.client.IsV5() {
		if err := h.checkForLegacyBroker(); err != nil {
			return err
		}
		h.legacy = legacy.NewClient(h.env, c, h.clientID)
		keep = h.legacy.KeepsSession()
		c.HasUsername = c.HasUsername || c.HasPassword // [MQTT-3.1.2-22] of 3.1.1
	}
	versionChanges := h.client.Version != c.Version
	loweredTo31 := versionChanges && c.Version == codec.V31 // which takes no empty identifier
	if h.client.IsV5() || (loweredTo31 && c.CleanStart) {
		c.ClientID = []byte(h.clientID)
	}
	liftedFrom31 := versionChanges && h.client.Version == codec.V31 // which allows a password alone
	if liftedFrom31 && !c.HasUsername {
		c.HasPassword = false
	}
	h.wiping = h.fresh && keep && !h.wiped
	h.persistent = !h.wiping && (keep || !h.fresh)
	c.CleanStart = !h.persistent
	if h.wiping {
		c.Will = nil
	}
	return nil
}

// needsSecondConnect reports whether a connect that the broker accepted was not the one to keep.
func (h *Handshake) needsSecondConnect(connack *codec.Connack) bool {
	// A client that wants to resume a session and have none kept needs a persistent connect to find it.
	// If there was none, that connect has made one which nobody wants. 3.1 does not say whether there was.
	onlyToResume := h.legacy != nil && h.persistent && !h.legacy.KeepsSession()
	foundNone := !connack.SessionPresent && h.broker.Version != codec.V31
	return h.wiping || (onlyToResume && foundNone)
}

// noteWiped follows a connect that has left the broker without a session.
func (h *Handshake) noteWiped() {
	h.fresh = true
	h.wiped = true
}

// sessionPresent is what the client is told of its session.
func (h *Handshake) sessionPresent(connack *codec.Connack) bool {
	return connack.SessionPresent && !h.wiped
}

// effect says what the accepted connection may have done to the session of another username with its client identifier.
func (h *Handshake) effect(connack *codec.Connack) ledger.Effect {
	if h.broker.IsV5() { // sluice does not follow what such a broker does with its sessions
		return ledger.Effect{Displaces: true, Persists: true}
	}
	foundNone := !h.fresh && !connack.SessionPresent && h.broker.Version != codec.V31
	foundOwn := h.record != nil && h.record.Interval > 0 && !h.record.InDoubt
	return ledger.Effect{Displaces: !foundNone && !foundOwn, Persists: h.persistent}
}

// start says how the accepted client's session begins.
func (h *Handshake) start(connack *codec.Connack) backpressure.Start {
	probablyResumed := h.broker.Version == codec.V31 && !h.fresh // 3.1 does not say
	switch {
	case connack.SessionPresent || probablyResumed:
		return backpressure.Resumed
	case h.fresh:
		return backpressure.Clean
	}
	return backpressure.Lost
}

// sessionExpiry is for how many seconds the accepted client's session outlasts its connection.
func (h *Handshake) sessionExpiry(connack *codec.Connack) uint32 {
	asked := h.connect.Properties.Number(codec.SessionExpiry, 0)
	switch {
	case h.broker.IsV5():
		return connack.Properties.Number(codec.SessionExpiry, asked)
	case !h.persistent:
		return 0
	case h.client.IsV5() && h.env.KeepsRecords():
		return asked
	}
	return legacy.NeverExpires
}

// resume returns what sluice keeps for the accepted client, or nil.
func (h *Handshake) resume(connack *codec.Connack) *legacy.Client {
	if h.legacy != nil && h.start(connack) == backpressure.Resumed {
		h.legacy.Resume(h.record, connack.SessionPresent)
	}
	return h.legacy
}
