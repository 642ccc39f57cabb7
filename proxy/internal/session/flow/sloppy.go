package flow

import (
	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
)

// decodeAck reads an ack from one of the flow's peers. It reports false for a sloppy one that names no message,
// which it has then passed on or dropped.
func (f *Flow) decodeAck(t *turn.Turn, from, to *peer.Peer, p *peer.Packet, ack *codec.Ack) (usable bool, err error) {
	err = ack.Decode(from.Version, p.Header, p.Body())
	if err == nil || !f.env.Tolerates(from) {
		return err == nil, err
	}
	hasID := len(p.Body()) >= 2
	if to.IsV5() {
		return hasID && ack.ID != 0, nil
	}
	if !hasID {
		to.Send(t, p.Raw)
	}
	return hasID, nil
}
