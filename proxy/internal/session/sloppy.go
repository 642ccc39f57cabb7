package session

import (
	"bytes"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// Many 3.x devices, and some brokers, send packets that break a rule of the standard, and real receivers take them.
// Whatever sluice can frame and account for, it passes on as it came for a 3.x receiver to judge.
// For an MQTT 5 receiver it writes the packet anew, or refuses it. The codec stays strict, so the tolerance is all here.

// tolerates reports whether a peer's sloppy packets are taken.
func (e *environment) tolerates(p *peer) bool {
	return !p.isV5() && e.policy != nil && !e.policy.Strict
}

// lenient reports whether sloppy packets cross as they came.
func (s *Session) lenient() bool {
	return s.tolerates(&s.peers[client]) && s.tolerates(&s.peers[broker])
}

// checkFlags judges a whole packet's fixed header.
func (s *Session) checkFlags(from *peer, h codec.Header) error {
	err := h.Check(from.version)
	if err == nil || h.Type == codec.PUBLISH { // there is no telling whether QoS 3 has an identifier
		return err
	}
	if s.tolerates(from) {
		return nil
	}
	return err
}

// passUnexpected handles a packet that its sender's side never sends, or that its version does not have.
func (s *Session) passUnexpected(t *turn.Turn, from turn.Side, p *packet) error {
	// A broker that took a second CONNECT would have another client than the one whose policy applies.
	if !s.lenient() || p.Type == codec.CONNECT {
		return faultf(reason.ProtocolError, "unexpected %v", p.Type)
	}
	s.peers[from.Other()].send(t, p.raw)
	return nil
}

// lacksOnlyID reports whether identifier 0 is all that is wrong with a 3.x PUBLISH.
func lacksOnlyID(pub *codec.Publish, p *packet) bool {
	const lengthAndID = 4
	hasAllFields := pub.Topic != nil && len(p.body()) >= len(pub.Topic)+lengthAndID
	return hasAllFields && pub.QoS > 0 && pub.ID == 0
}

// decodeAck reads an ack from one of the flow's peers. It reports false for a sloppy one that names no message,
// which it has then passed on or dropped.
func (f *flow) decodeAck(t *turn.Turn, from, to *peer, p *packet, ack *codec.Ack) (usable bool, err error) {
	err = ack.Decode(from.version, p.Header, p.body())
	if err == nil || !f.env.tolerates(from) {
		return err == nil, err
	}
	hasID := len(p.body()) >= 2
	if to.isV5() {
		return hasID && ack.ID != 0, nil
	}
	if !hasID {
		to.send(t, p.raw)
	}
	return hasID, nil
}

// decodeSloppyConnect reads what it can of a 3.x CONNECT that the codec refuses, and reports whether that is enough to go on.
func decodeSloppyConnect(c *codec.Connect, body []byte) bool {
	_ = c.Decode(withMatchingName(body)) // it fills in the fields that it finds, and leaves the others nil
	is3x := c.Version == codec.V31 || c.Version == codec.V311
	if !is3x || c.ClientID == nil {
		return false
	}
	c.HasUsername = c.Username != nil
	c.HasPassword = c.Password != nil
	return c.Will == nil || (c.Will.Payload != nil && c.Will.QoS <= 2)
}

// withMatchingName mends a CONNECT that has the protocol name of 3.1 and the level of 3.1.1, or the other way round.
func withMatchingName(body []byte) []byte {
	const name31, name311 = "\x00\x06MQIsdp", "\x00\x04MQTT"
	if rest, ok := bytes.CutPrefix(body, []byte(name31+"\x04")); ok {
		return append([]byte(name311+"\x04"), rest...)
	}
	if rest, ok := bytes.CutPrefix(body, []byte(name311+"\x03")); ok {
		return append([]byte(name31+"\x03"), rest...)
	}
	return body
}

// maxBeforeConnack is how much a broker may send ahead of its CONNACK.
const maxBeforeConnack = 1 << 20

// keepUntilConnack keeps a packet that a broker has sent ahead of its CONNACK, to be handled after it.
func (h *handshake) keepUntilConnack(p *packet) error {
	if !h.env.tolerates(h.broker) {
		return faultf(reason.ProtocolError, "%v before the CONNACK", p.Type)
	}
	if len(h.brokerEarly)+len(p.raw) > maxBeforeConnack {
		return faultf(reason.ProtocolError, "more than %d bytes before the CONNACK", maxBeforeConnack)
	}
	h.brokerEarly = append(h.brokerEarly, p.raw...)
	return nil
}
