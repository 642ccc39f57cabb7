package session

import (
	"bytes"
	"crypto/rand"
	"math"
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/bridge"
	"github.com/mqtt-sluice/sluice/proxy/internal/ledger"
	"github.com/mqtt-sluice/sluice/proxy/internal/limit"
	"github.com/mqtt-sluice/sluice/proxy/internal/reason"
	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

// handshake is the state that is needed only until the broker accepts. It builds the CONNECT
// and the CONNACK, and leaves the phases to the session (opening.go).
type handshake struct {
	env            *environment
	client, broker *peer

	raw      []byte // the client's CONNECT
	connect  codec.Connect
	clientID string // the client's own, or the one to assign
	early    []byte // what the client has sent since
	scanned  int    // how much of early is known to hold no AUTH
	record   *ledger.Record
	legacy   *legacy
	timeout  time.Duration

	clientClosed bool
	guessing     bool // the broker's version is being found out, and is worth remembering
	fresh        bool // the session is to start anew
	wiped        bool // the broker is known to have no old session
	wiping       bool // this connect is only to make it so
	persistent   bool // this connect asks the broker to keep the session
}

// readConnect keeps a copy of the client's CONNECT.
func (h *handshake) readConnect(p *packet) error {
	h.raw = bytes.Clone(p.raw)
	err := h.connect.Decode(h.raw[p.Len:])
	h.client.version = h.connect.Version // also after an error, so as to refuse in that version
	if err != nil {
		return err
	}
	h.clientID = string(h.connect.ClientID)
	if h.clientID == "" {
		h.clientID = "sluice" + rand.Text()[:17] // every broker takes 23 letters and digits [MQTT-3.1.3-5]
	}
	h.client.accepts = maximumPacketSize(h.connect.Properties)
	return nil
}

func maximumPacketSize(properties codec.Properties) int {
	return int(min(properties.Number(codec.MaximumPacketSize, maxPacket), maxPacket))
}

// checkConnect refuses what can be refused without a dial.
func (h *handshake) checkConnect() error {
	if err := h.capWill(); err != nil {
		return err
	}
	if protocol := h.env.upstream.Protocol; protocol == config.Protocol31 || protocol == config.Protocol311 {
		return h.checkForLegacyBroker()
	}
	return nil
}

func (h *handshake) capWill() error {
	will := h.connect.Will
	if will == nil {
		return nil
	}
	maximum := byte(h.env.effectiveLimit(h.env.upstream.MaximumQoS, h.env.policy.MaximumQoS))
	switch {
	case will.QoS <= maximum:
		if int(will.QoS) > h.env.policy.MaximumQoS {
			h.env.observe(limit.MaximumQoS)
		}
	case h.env.violationAnswer(h.client.version) == policy.ViolationDowngrade:
		will.QoS = maximum
		h.env.counters.Flows[broker].Lowered.Add(1)
	default:
		return faultf(reason.QoSNotSupported, "a will at QoS %d, above the maximum of %d", will.QoS, maximum)
	}
	return nil
}

// checkForLegacyBroker refuses what a 3.x broker cannot be given.
func (h *handshake) checkForLegacyBroker() error {
	if h.authenticating() {
		return faultf(reason.EnhancedAuthentication, "the broker does not speak MQTT 5")
	}
	if _, ok := h.connect.Properties.Find(codec.AuthenticationData); ok {
		return faultf(reason.ProtocolError, "Authentication Data without a method")
	}
	will := h.connect.Will
	willHasProperties := will != nil && len(without(will.Properties, codec.WillDelay)) > 0
	if willHasProperties && h.env.upstream.Properties == config.PropertiesReject {
		return faultf(reason.PropertiesRejected, "the will has properties")
	}
	return nil
}

func (h *handshake) authenticating() bool {
	_, ok := h.connect.Properties.Find(codec.AuthenticationMethod)
	return ok
}

// detectsVersion reports whether a broker that refuses this client's version is tried again with an older one.
func (h *handshake) detectsVersion() bool {
	return h.env.upstream.Protocol == config.ProtocolAuto && h.client.isV5()
}

// onFirstDial chooses the version to try first, and whether the session starts anew.
func (h *handshake) onFirstDial(now time.Duration, record *ledger.Record) {
	auto := h.env.upstream.Protocol == config.ProtocolAuto
	switch {
	case h.client.isV5():
		h.broker.version = h.env.host.Newest()
	case auto:
		h.broker.version = h.client.version
	default:
		h.broker.version = min(h.env.host.Newest(), codec.V311)
	}
	// A Mosquitto bridge's protocol level may be refused where the plain one is not, so it proves nothing.
	h.guessing = auto && h.broker.isV5() && !h.connect.Bridge
	h.record = record
	expired := record != nil && !record.End.IsZero() && !h.env.wall(now).Before(record.End)
	h.fresh = h.connect.CleanStart || expired
}

// connackTimeout is how long the broker has to answer a CONNECT.
func (h *handshake) connackTimeout() time.Duration {
	if ackTimeout := h.env.upstream.AckTimeout; ackTimeout > 0 {
		return min(ackTimeout, h.timeout)
	}
	return h.timeout
}

// cappedKeepAlive applies max_keep_alive to an MQTT 5 client, for which 0 is the longest period of all.
func (h *handshake) cappedKeepAlive(period uint16) uint16 {
	setting := h.env.policy.MaxKeepAlive
	maximum := uint16(min(max(setting/time.Second, 1), math.MaxUint16))
	withinMaximum := period != 0 && period <= maximum
	if setting == 0 || !h.client.isV5() || withinMaximum {
		return period
	}
	if h.env.observing() {
		h.env.observe(limit.MaxKeepAlive)
		return period
	}
	return maximum
}

// sendConnect speaks for the client, in the broker's version.
func (h *handshake) sendConnect(t *turn.Turn) error {
	c := h.connect
	c.Version = h.broker.version
	if h.broker.keepAlive == 0 {
		h.broker.keepAlive = h.cappedKeepAlive(c.KeepAlive)
	}
	c.KeepAlive = h.broker.keepAlive
	if c.Version == codec.V5 {
		c.Properties = h.connectProperties()
	} else if err := h.translateConnect(&c); err != nil {
		return err
	}
	if c.Will != nil {
		will := *c.Will
		tr := translator{env: h.env, legacy: h.legacy, brokerIsV5: h.broker.isV5()}
		if err := tr.carryWill(&will); err != nil {
			return err
		}
		c.Will = &will
	}
	t.Out[broker] = c.Append(t.Out[broker])
	return nil
}

// connectProperties is what an MQTT 5 broker is told. It gets no Topic Alias Maximum, as aliases end at sluice.
func (h *handshake) connectProperties() codec.Properties {
	properties := without(h.connect.Properties, codec.TopicAliasMaximum)
	asked := int(properties.Number(codec.ReceiveMaximum, noReceiveMaximum))
	window := h.env.effectiveLimit(asked, h.env.policy.ToClient.Window)
	if window < asked {
		return without(properties, codec.ReceiveMaximum).WithNumber(codec.ReceiveMaximum, uint32(window))
	}
	return properties
}

// translateConnect maps Clean Start and Session Expiry onto the one flag that a 3.x broker has.
// To start anew and also be kept takes two connects: a clean one that wipes the old session, and then a persistent one.
func (h *handshake) translateConnect(c *codec.Connect) error {
	keep := !c.CleanStart
	if h.client.isV5() {
		if err := h.checkForLegacyBroker(); err != nil {
			return err
		}
		h.legacy = &legacy{sender: bridge.SenderID(h.clientID), expiry: c.Properties.Number(codec.SessionExpiry, 0)}
		if c.Will != nil {
			h.legacy.willDelay = c.Will.Properties.Number(codec.WillDelay, 0)
		}
		keep = h.legacy.expiry > 0
		c.HasUsername = c.HasUsername || c.HasPassword // [MQTT-3.1.2-22] of 3.1.1
	}
	versionChanges := h.client.version != c.Version
	loweredTo31 := versionChanges && c.Version == codec.V31 // which takes no empty identifier
	if h.client.isV5() || (loweredTo31 && c.CleanStart) {
		c.ClientID = []byte(h.clientID)
	}
	liftedFrom31 := versionChanges && h.client.version == codec.V31 // which allows a password alone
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

// passEarlyAuth takes the AUTH packets out of what the client has sent early, as the CONNACK waits for them.
func (h *handshake) passEarlyAuth(t *turn.Turn) error {
	for h.authenticating() {
		rest := h.early[h.scanned:]
		header, err := codec.ReadHeader(rest)
		if err != nil || header.Size() > len(rest) {
			break // the rest is judged after the CONNACK
		}
		if header.Type != codec.AUTH {
			h.scanned += header.Size()
			continue
		}
		if err := header.Check(codec.V5); err != nil {
			return err
		}
		if err := passAuth(t, h.broker, &packet{header, rest[:header.Size()]}); err != nil {
			return err
		}
		h.early = slices.Delete(h.early, h.scanned, h.scanned+header.Size())
	}
	return nil
}

// needsSecondConnect reports whether a connect that the broker accepted was not the one to keep.
func (h *handshake) needsSecondConnect(connack *codec.Connack) bool {
	// A client that wants to resume a session and have none kept needs a persistent connect to find it.
	// If there was none, that connect has made one which nobody wants. 3.1 does not say whether there was.
	onlyToResume := h.legacy != nil && h.persistent && h.legacy.expiry == 0
	foundNone := !connack.SessionPresent && h.broker.version != codec.V31
	return h.wiping || (onlyToResume && foundNone)
}

// restoreFilters gives a resumed session the subscription options from its record.
func (h *handshake) restoreFilters(connack *codec.Connack) {
	probablyResumed := h.broker.version == codec.V31 && !h.fresh // 3.1 does not say
	resumed := connack.SessionPresent || probablyResumed
	if resumed && h.legacy != nil && h.record != nil {
		h.legacy.filters.Restore(h.record.Subscriptions)
	}
}

func (h *handshake) memory() int { return len(h.raw) + cap(h.early) }
