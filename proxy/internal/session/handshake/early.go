package handshake

import (
	"slices"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// KeepEarly keeps what the client sends between its CONNECT and the CONNACK.
func (h *Handshake) KeepEarly(data []byte) { h.early = append(h.early, data...) }

// Early is what the client has sent since its CONNECT.
func (h *Handshake) Early() []byte { return h.early }

// EarlyMessages counts the PUBLISH packets that begin in that.
func (h *Handshake) EarlyMessages() (n int) {
	for packets := h.early; len(packets) > 0; {
		header, err := codec.ReadHeader(packets)
		if err != nil {
			break
		}
		if header.Type == codec.PUBLISH {
			n++
		}
		packets = packets[min(header.Size(), len(packets)):]
	}
	return n
}

// PassEarlyAuth takes the AUTH packets out of what the client has sent early, as the CONNACK waits for them.
func (h *Handshake) PassEarlyAuth(t *turn.Turn) error {
	for h.Authenticating() {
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
		if err := h.broker.PassAuth(t, &peer.Packet{Header: header, Raw: rest[:header.Size()]}); err != nil {
			return err
		}
		h.early = slices.Delete(h.early, h.scanned, h.scanned+header.Size())
	}
	return nil
}

// maxBeforeConnack is how much a broker may send ahead of its CONNACK.
const maxBeforeConnack = 1 << 20

// keepUntilConnack keeps a packet that a broker has sent ahead of its CONNACK, to be handled after it.
func (h *Handshake) keepUntilConnack(p *peer.Packet) error {
	if !h.env.Tolerates(h.broker) {
		return peer.Faultf(reason.ProtocolError, "%v before the CONNACK", p.Type)
	}
	if len(h.brokerEarly)+len(p.Raw) > maxBeforeConnack {
		return peer.Faultf(reason.ProtocolError, "more than %d bytes before the CONNACK", maxBeforeConnack)
	}
	h.brokerEarly = append(h.brokerEarly, p.Raw...)
	return nil
}

// BrokerEarly is what the broker has sent ahead of its CONNACK.
func (h *Handshake) BrokerEarly() []byte { return h.brokerEarly }
