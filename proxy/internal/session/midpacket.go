package session

import "github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"

// midPacket is the state of a peer that has been sent only a part of a packet. Nothing may come between that part and the rest.
// The session writes its other output as ever, and this moves it aside until the packet is finished. If it never is, that output is lost with the connection.
type midPacket struct {
	final    int // how much of this event's output is in its right place
	deferred []byte
}

// deferOutput moves aside what has been written since the last piece of the packet.
func (p *peer) deferOutput(t *turn.Turn) {
	m := p.midPacket
	final := min(m.final, len(t.Out[p.side])) // a panic empties the output
	m.deferred = append(m.deferred, t.Out[p.side][final:]...)
	t.Out[p.side] = t.Out[p.side][:final]
}

// continueOutput writes the next piece of the packet.
func (p *peer) continueOutput(t *turn.Turn, piece []byte) {
	p.deferOutput(t)
	t.Out[p.side] = append(t.Out[p.side], piece...)
	p.midPacket.final = len(t.Out[p.side])
}

// finishOutput follows the packet's last piece.
func (p *peer) finishOutput(t *turn.Turn) {
	p.continueOutput(t, nil)
	p.traced = int32(len(t.Out[p.side]))
	t.Out[p.side] = append(t.Out[p.side], p.midPacket.deferred...)
	p.midPacket = nil
}

// settleOutput ends an event's output.
func (p *peer) settleOutput(t *turn.Turn) {
	p.traced = 0
	if len(t.Out[p.side]) > 0 {
		p.lastWritten = t.Now
	}
	if p.midPacket != nil {
		p.deferOutput(t)
		p.midPacket.final = 0
	}
}

// outputMemory is what has been written to the peer, and its socket has not taken.
func (p *peer) outputMemory() int {
	if p.midPacket == nil {
		return p.unsent
	}
	return p.unsent + cap(p.midPacket.deferred)
}
