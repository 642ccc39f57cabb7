package peer

import (
	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// Send writes a packet to the peer, if it can still be written to.
func (p *Peer) Send(t *turn.Turn, packet []byte) {
	if !p.writeClosed {
		t.Out[p.Side] = append(t.Out[p.Side], packet...)
	}
}

// Answer sends a packet of sluice's own in reply to the peer's. These are counted, so that
// a peer that asks and never reads cannot make them pile up.
func (p *Peer) Answer(t *turn.Turn, packet []byte) {
	p.ownAnswers += int32(len(packet))
	p.Send(t, packet)
}

// OwnAnswers is how many of the bytes that wait for its socket are sluice's own answers to it.
func (p *Peer) OwnAnswers() int { return int(p.ownAnswers) }

// SendConnack sends an MQTT 5 CONNACK, without what it can spare if that makes it too large [MQTT-3.2.2-19].
func (p *Peer) SendConnack(t *turn.Turn, ack *codec.Connack) {
	packet := ack.Append(nil, codec.V5)
	if len(packet) > p.Accepts {
		ack.Properties = ack.Properties.Without(codec.ReasonString, codec.UserProperty, codec.TopicAliasMaximum)
		packet = ack.Append(nil, codec.V5)
	}
	p.Send(t, packet)
}

// SendDisconnect tells an MQTT 5 client why it is closed. 3.x has no such packet.
func (p *Peer) SendDisconnect(t *turn.Turn, r reason.Reason) {
	if !p.IsV5() || p.readClosed {
		return
	}
	const headerAndCode = 4
	disconnect := codec.Notice{Type: codec.DISCONNECT, Code: r.Code(), Properties: ReasonString(r)}
	if headerAndCode+len(disconnect.Properties) > p.Accepts {
		disconnect.Properties = nil
	}
	p.Send(t, disconnect.Append(nil, codec.V5))
}

// ReasonString explains a close by the name that the log and the metrics use.
func ReasonString(r reason.Reason) codec.Properties {
	return codec.Properties(nil).WithData(codec.ReasonString, []byte("sluice: "+r.String()))
}

// PassAuth sends it the other peer's AUTH, which only works between two MQTT 5 peers.
func (p *Peer) PassAuth(t *turn.Turn, packet *Packet) error {
	if !p.IsV5() {
		return Faultf(reason.ProtocolError, "AUTH without an Authentication Method")
	}
	var auth codec.Notice
	if err := auth.Decode(codec.V5, packet.Header, packet.Body()); err != nil {
		return err
	}
	p.Send(t, packet.Raw)
	return nil
}

// TakeUntraced returns what has been written to it in this event since the last call.
func (p *Peer) TakeUntraced(t *turn.Turn) []byte {
	if p.midPacket != nil { // what is written now is moved aside, and traced when it follows the packet
		return nil
	}
	out := t.Out[p.Side]
	untraced := out[min(int(p.traced), len(out)):]
	p.traced = int32(len(out))
	return untraced
}

// SettleOutput ends an event's output.
func (p *Peer) SettleOutput(t *turn.Turn) {
	p.traced = 0
	if len(t.Out[p.Side]) > 0 {
		p.lastWritten = t.Now
	}
	if p.midPacket != nil {
		p.deferOutput(t)
		p.midPacket.final = 0
	}
}

// Unsent is how many bytes its socket has not taken.
func (p *Peer) Unsent() int { return p.unsent }

// NoteUnsent takes over the driver's count of unsent bytes.
func (p *Peer) NoteUnsent(unsent int) {
	p.unsent = unsent
	p.ownAnswers = int32(min(int(p.ownAnswers), p.OutputMemory()))
}

// OutputMemory is what has been written to the peer, and its socket has not taken.
func (p *Peer) OutputMemory() int {
	if p.midPacket == nil {
		return p.unsent
	}
	return p.unsent + cap(p.midPacket.deferred)
}
