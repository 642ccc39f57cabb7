package environment

import (
	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// Many 3.x devices, and some brokers, send packets that break a rule of the standard, and real receivers take them.
// Whatever sluice can frame and account for, it passes on as it came for a 3.x receiver to judge.
// For an MQTT 5 receiver it writes the packet anew, or refuses it. The codec stays strict, so each part
// that reads a packet asks here what to tolerate.

// Tolerates reports whether a peer's sloppy packets are taken.
func (e *Environment) Tolerates(p *peer.Peer) bool {
	return !p.IsV5() && e.Policy != nil && !e.Policy.Strict
}

// Lenient reports whether sloppy packets cross as they came.
func (e *Environment) Lenient() bool {
	return e.Tolerates(&e.Peers[turn.Client]) && e.Tolerates(&e.Peers[turn.Broker])
}

// CheckFlags judges a whole packet's fixed header.
func (e *Environment) CheckFlags(from *peer.Peer, h codec.Header) error {
	err := h.Check(from.Version)
	if err == nil || h.Type == codec.PUBLISH { // there is no telling whether QoS 3 has an identifier
		return err
	}
	if e.Tolerates(from) {
		return nil
	}
	return err
}

// PassUnexpected handles a packet that its sender's side never sends, or that its version does not have.
func (e *Environment) PassUnexpected(t *turn.Turn, from turn.Side, p *peer.Packet) error {
	// A broker that took a second CONNECT would have another client than the one whose policy applies.
	if !e.Lenient() || p.Type == codec.CONNECT {
		return peer.Faultf(reason.ProtocolError, "unexpected %v", p.Type)
	}
	e.Peers[from.Other()].Send(t, p.Raw)
	return nil
}
