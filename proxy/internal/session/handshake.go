package session

import (
	"fmt"
	"math"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/bridge"
	"github.com/mqtt-sluice/sluice/proxy/internal/reason"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

const (
	noReceiveMaximum = math.MaxUint16

	codeOldUnavailable = 0x03
	codeBadVersion     = 0x84
	codeUnavailable    = 0x88
)

// capped is the smaller of a peer's limit and the policy's, or in observe mode the peer's.
func (s *Session) capped(peers, policys int) int {
	if s.observing() {
		return peers
	}
	return min(peers, policys)
}

// cappedKeepAlive applies max_keep_alive to an MQTT 5 client, for which 0 is the longest period of all.
func (s *Session) cappedKeepAlive(period uint16) uint16 {
	limit := uint16(min(max(s.policy.MaxKeepAlive/time.Second, 1), math.MaxUint16))
	if s.policy.MaxKeepAlive == 0 || s.peers[client].version != codec.V5 || period != 0 && period <= limit ||
		!s.enforces(stats.MaxKeepAlive) {
		return period
	}
	return limit
}

func (s *Session) capWill() error {
	will := s.opening.connect.Will
	if will == nil {
		return nil
	}
	limit := byte(s.capped(s.upstream.MaximumQoS, s.policy.MaximumQoS))
	switch {
	case will.QoS <= limit:
		if int(will.QoS) > s.policy.MaximumQoS {
			s.counters.Observed[stats.MaximumQoS].Add(1)
		}
	case s.violationAnswer() == policy.ViolationDowngrade:
		will.QoS = limit
		s.counters.Flows[broker].Lowered.Add(1)
	default:
		return faultf(reason.QoSNotSupported, "a will at QoS %d, above the maximum of %d", will.QoS, limit)
	}
	return nil
}

// sendConnect speaks for the client, in the broker's version.
func (s *Session) sendConnect(t *turn.Turn) error {
	o, b := s.opening, &s.peers[broker]
	c := o.connect
	c.Version = b.version
	if b.keepAlive == 0 {
		b.keepAlive = s.cappedKeepAlive(c.KeepAlive)
	}
	c.KeepAlive = b.keepAlive
	if c.Version == codec.V5 {
		asked := int(c.Properties.Number(codec.ReceiveMaximum, noReceiveMaximum))
		c.Properties = codec.Properties(nil).WithAll(c.Properties, codec.TopicAliasMaximum)
		if window := s.capped(asked, s.policy.ToClient.Window); window < asked {
			c.Properties = codec.Properties(nil).WithAll(c.Properties, codec.ReceiveMaximum).WithNumber(codec.ReceiveMaximum, uint32(window))
		}
	} else if err := s.translateConnect(&c); err != nil {
		return err
	}
	if c.Will != nil {
		will := *c.Will
		if err := s.carryWill(&will); err != nil {
			return err
		}
		c.Will = &will
	}
	t.Out[broker] = c.Append(t.Out[broker])
	return nil
}

// translateConnect maps Clean Start and Session Expiry onto the one flag that a 3.x broker has.
func (s *Session) translateConnect(c *codec.Connect) error {
	o, own := s.opening, s.peers[client].version
	keep := !c.CleanStart
	if own == codec.V5 {
		if err := s.checkBridgeable(); err != nil {
			return err
		}
		s.legacy = &legacy{sender: bridge.SenderID(o.clientID), expiry: c.Properties.Number(codec.SessionExpiry, 0)}
		if c.Will != nil {
			s.legacy.willDelay = c.Will.Properties.Number(codec.WillDelay, 0)
		}
		keep = s.legacy.expiry > 0
		c.HasUsername = c.HasUsername || c.HasPassword // [MQTT-3.1.2-22] of 3.1.1
	}
	if own == codec.V5 || own != c.Version && c.Version == codec.V31 && c.CleanStart {
		c.ClientID = []byte(o.clientID)
	}
	if own == codec.V31 && c.Version != own && !c.HasUsername {
		c.HasPassword = false
	}
	o.wiping = o.fresh && keep && !o.wiped
	o.persistent = !o.wiping && (keep || !o.fresh)
	if c.CleanStart = !o.persistent; o.wiping {
		c.Will = nil
	}
	return nil
}

// sendConnack fixes the connection's limits, and tells them to a client that can be told.
func (s *Session) sendConnack(t *turn.Turn, verdict *codec.Connack, raw []byte) {
	c, offer := &s.opening.connect, verdict.Properties
	cl, b := &s.peers[client], &s.peers[broker]

	s.flows[client].receiveMaximum = uint16(c.Properties.Number(codec.ReceiveMaximum, noReceiveMaximum))
	s.flows[broker].receiveMaximum = uint16(offer.Number(codec.ReceiveMaximum, noReceiveMaximum))
	s.receiveMaximum = min(s.flows[broker].receiveMaximum, uint16(s.policy.ReceiveMaximum))
	s.aliasMaximum = uint16(c.Properties.Number(codec.TopicAliasMaximum, 0))
	s.brokerQoS = byte(min(offer.Number(codec.MaximumQoS, 2), uint32(s.upstream.MaximumQoS)))
	s.maximumQoS = byte(s.capped(int(s.brokerQoS), s.policy.MaximumQoS))
	b.accepts, b.maxPacket = int(min(offer.Number(codec.MaximumPacketSize, maxPacket), maxPacket)), maxPacket
	cl.maxPacket, cl.keepAlive = s.capped(b.accepts, s.policy.MaxPacketSize), b.keepAlive
	period, imposed := offer.Find(codec.ServerKeepAlive)
	if imposed {
		b.keepAlive = uint16(period.Number)
		cl.keepAlive = s.cappedKeepAlive(b.keepAlive)
	}

	switch {
	case cl.version != codec.V5 && cl.version == b.version:
		s.send(t, client, raw)
		return
	case cl.version != codec.V5:
		s.send(t, client, verdict.Append(nil, cl.version))
		return
	}
	told := codec.Properties(nil).
		WithAll(offer, codec.ReceiveMaximum, codec.MaximumQoS, codec.MaximumPacketSize, codec.TopicAliasMaximum, codec.ServerKeepAlive).
		WithNumber(codec.ReceiveMaximum, uint32(s.capped(int(s.flows[broker].receiveMaximum), s.policy.ReceiveMaximum))).
		WithNumber(codec.TopicAliasMaximum, bridge.MaxAliases)
	if cl.maxPacket < maxPacket {
		told = told.WithNumber(codec.MaximumPacketSize, uint32(cl.maxPacket))
	}
	if s.maximumQoS < 2 {
		told = told.WithNumber(codec.MaximumQoS, uint32(s.maximumQoS))
	}
	if imposed || cl.keepAlive != c.KeepAlive {
		told = told.WithNumber(codec.ServerKeepAlive, uint32(cl.keepAlive))
	}
	if s.legacy != nil {
		told = s.announceLegacy(told)
	}
	s.sendFitted(t, &codec.Connack{SessionPresent: verdict.SessionPresent, Properties: told})
}

// announceLegacy adds what a 3.x broker means for the client.
func (s *Session) announceLegacy(told codec.Properties) codec.Properties {
	o := s.opening
	s.legacy.persistent = o.persistent
	if _, ok := o.connect.Properties.Find(codec.UserProperty); ok {
		s.droppedProperties(codec.CONNECT)
	}
	if len(o.connect.ClientID) == 0 {
		told = told.WithData(codec.AssignedClientID, []byte(o.clientID))
	}
	if o.persistent && !s.keepsRecords() {
		told = told.WithNumber(codec.SessionExpiry, neverExpires).WithNumber(codec.SubscriptionIdentifiersAvailable, 0)
	}
	if !s.upstream.SharedSubscriptions {
		told = told.WithNumber(codec.SharedSubscriptionAvailable, 0)
	}
	return told
}

// sendFitted sends an MQTT 5 CONNACK, without what it can spare if that makes it too large [MQTT-3.2.2-19].
func (s *Session) sendFitted(t *turn.Turn, ack *codec.Connack) {
	packet := ack.Append(nil, codec.V5)
	if len(packet) > s.peers[client].accepts {
		ack.Properties = codec.Properties(nil).WithAll(ack.Properties, codec.ReasonString, codec.UserProperty, codec.TopicAliasMaximum)
		packet = ack.Append(nil, codec.V5)
	}
	s.send(t, client, packet)
}

// passRefusal gives the client the broker's refusal, which was written in version spoken.
func (s *Session) passRefusal(t *turn.Turn, verdict *codec.Connack, spoken codec.Version) {
	s.note(reason.BrokerRefused, fmt.Sprintf("CONNACK %#02x", verdict.Code))
	refusal := codec.Connack{Code: verdict.Code, Properties: verdict.Properties}
	if v := s.peers[client].version; v != codec.V5 {
		s.send(t, client, refusal.Append(nil, v))
	} else {
		if spoken != codec.V5 && refusal.Code < codeFailure {
			refusal.Code = [...]byte{2: 0x85, 3: codeUnavailable, 4: 0x86, 5: 0x87, 6: codeFailure}[min(refusal.Code, 6)]
		}
		s.sendFitted(t, &refusal)
	}
	s.close(t)
}

// refuse ends a connection that the broker has not accepted, and discards what the client sent meanwhile.
func (s *Session) refuse(t *turn.Turn, r reason.Reason, detail string) {
	s.note(r, detail)
	code, old := r.Code(), byte(0)
	switch r {
	case reason.UnsupportedVersion:
		old = codeOldVersion
	case reason.BrokerClosed, reason.BrokerProtocolError, reason.Drain, reason.InternalError:
		code, old = codeUnavailable, codeOldUnavailable
	case reason.BrokerUnreachable, reason.MemoryLimit, reason.MaxConnections, reason.QuotaConnections,
		reason.ConnectRate, reason.StillFlushing:
		old = codeOldUnavailable
	}
	switch v := s.peers[client].version; {
	case v == codec.V5:
		s.sendFitted(t, &codec.Connack{Code: code, Properties: explain(r)})
	case old != 0 && (v != 0 || code == codeBadVersion): // without a code that fits, 3.1.1 just closes [MQTT-3.2.2-6]
		refusal := codec.Connack{Code: old}
		s.send(t, client, refusal.Append(nil, codec.V311))
	}
	s.close(t)
}

// explain is the Reason String for a close: the name that the log and the metrics use.
func explain(r reason.Reason) codec.Properties {
	return codec.Properties(nil).WithData(codec.ReasonString, []byte("sluice: "+r.String()))
}
