package session

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"math"
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// handshake is the state that is needed only until the broker accepts. It builds the CONNECT
// and the CONNACK, and leaves the phases to the session (opening.go).
type handshake struct {
	env            *environment
	client, broker *peer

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

// readConnect keeps a copy of the client's CONNECT.
func (h *handshake) readConnect(p *packet) error {
	h.raw = bytes.Clone(p.raw)
	body := h.raw[p.Len:]
	err := h.connect.Decode(body)
	err = cmp.Or(err, p.Check(h.connect.Version))
	usable := err == nil || decodeSloppyConnect(&h.connect, body)
	h.client.version = h.connect.Version // also after an error, so as to refuse in that version
	if !usable {
		return err
	}
	h.sloppiness = err
	h.clientID = string(h.connect.ClientID)
	if h.clientID == "" {
		h.clientID = "sluice" + rand.Text()[:17] // every broker takes 23 letters and digits [MQTT-3.1.3-5]
	}
	h.client.accepts = maximumPacketSize(h.connect.Properties)
	return nil
}

// replaceUsername puts a name in the place of the CONNECT's own, if it has one.
func (h *handshake) replaceUsername(name string) {
	// A broker might find another username in a sloppy CONNECT than sluice did, so that is always written anew.
	if h.sloppiness == nil && string(h.connect.Username) == name {
		return
	}
	h.connect.HasUsername = true
	h.connect.Username = []byte(name)
	h.altered = true
}

func maximumPacketSize(properties codec.Properties) int {
	return int(min(properties.Number(codec.MaximumPacketSize, maxPacket), maxPacket))
}

// checkConnect refuses what can be refused without a dial.
func (h *handshake) checkConnect() error {
	if h.sloppiness != nil && h.env.policy.Strict {
		return h.sloppiness
	}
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
		h.altered = true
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

// connackDueAt is when the broker will have left a CONNECT or an AUTH unanswered for too long, or zero for never.
func (h *handshake) connackDueAt(now time.Duration) (at time.Duration) {
	if ackTimeout := h.env.upstream.AckTimeout; ackTimeout > 0 {
		at = now + ackTimeout
	}
	if h.clientClosed && len(h.early) == 0 { // at most it has half-closed, and probably nobody waits for the answer
		at = turn.Earlier(at, now+h.timeout)
	}
	return at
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
	fitted := c.Append(nil)
	if !h.altered && bytes.Equal(fitted, h.connect.Append(nil)) {
		fitted = h.raw // nothing has changed, so it crosses as it came
	}
	t.Out[broker] = append(t.Out[broker], fitted...)
	return nil
}

// connectProperties is what an MQTT 5 broker is told. It gets no Topic Alias Maximum, as aliases end at sluice.
func (h *handshake) connectProperties() codec.Properties {
	properties := without(h.connect.Properties, codec.TopicAliasMaximum)
	asked := int(properties.Number(codec.ReceiveMaximum, noReceiveMaximum))
	window := h.env.effectiveLimit(asked, h.env.policy.ToClient.Window)
	if window != 0 && window < asked {
		return without(properties, codec.ReceiveMaximum).WithNumber(codec.ReceiveMaximum, uint32(window))
	}
	return properties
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

func (h *handshake) memory() int { return cap(h.raw) + cap(h.early) + cap(h.brokerEarly) }

// ConnectMemory is what the client's CONNECT costs, whole or in part, until the broker accepts it.
func (s *Session) ConnectMemory() int {
	if !s.phase.handshaking() {
		return 0
	}
	return cap(s.peers[client].partial) + cap(s.handshake.raw)
}
