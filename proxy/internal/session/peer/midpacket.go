package peer

import "github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"

// midPacket is the state of a peer that has been sent only a part of a packet. Nothing may come between that part and the rest.
// The session writes its other output as ever, and this moves it aside until the packet is finished. If it never is, that output is lost with the connection.
type midPacket struct {
	final    int // how much of this event's output is in its right place
	deferred []byte
}

// MidPacket reports whether it has been sent only a part of a packet.
func (p *Peer) MidPacket() bool { return p.midPacket != nil }

// BeginOutput says that the output so far ends with the start of a packet.
func (p *Peer) BeginOutput(t *turn.Turn) { p.midPacket = &midPacket{final: len(t.Out[p.Side])} }

// ContinueOutput writes the next piece of the packet.
func (p *Peer) ContinueOutput(t *turn.Turn, piece []byte) {
	p.deferOutput(t)
	t.Out[p.Side] = append(t.Out[p.Side], piece...)
	p.midPacket.final = len(t.Out[p.Side])
}

// FinishOutput follows the packet's last piece.
func (p *Peer) FinishOutput(t *turn.Turn) {
	p.ContinueOutput(t, nil)
	p.traced = int32(len(t.Out[p.Side]))
	t.Out[p.Side] = append(t.Out[p.Side], p.midPacket.deferred...)
	p.midPacket = nil
}

// deferOutput moves aside what has been written since the last piece of the packet.
func (p *Peer) deferOutput(t *turn.Turn) {
	m := p.midPacket
	final := min(m.final, len(t.Out[p.Side])) // a panic empties the output
	m.deferred = append(m.deferred, t.Out[p.Side][final:]...)
	t.Out[p.Side] = t.Out[p.Side][:final]
}
