package intake

import (
	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/bridge"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/memory"
)

// Towards a client every large message streams. Towards the broker one does so only when memory is short,
// because it holds credit of the shared window while it is under way, and its sender may be slow.

// mayAssemble is how much of a packet may be gathered from a sender.
func (in *Intake) mayAssemble(side turn.Side) int {
	pool := in.pool()
	return max(min(pool.Share(), largeMessage), pool.Spare(), in.loan.size(side))
}

// outgrewAssembly reports whether a sender's half-read packet has to stream, or else needs a loan.
func (in *Intake) outgrewAssembly(side turn.Side) bool {
	gathered := len(in.inputs[side].partial)
	return gathered >= memory.Allowance && gathered >= in.mayAssemble(side)
}

// exceedsMemoryLimit reports whether a packet that cannot stream could never be gathered.
func (in *Intake) exceedsMemoryLimit(side turn.Side) bool {
	return in.outgrewAssembly(side) && int64(in.Partial(side).Size()) > in.pool().Limit()
}

// shouldStream reports whether a sender's half-read packet is to be handled now.
func (in *Intake) shouldStream(side turn.Side) bool {
	if !in.HalfRead(side) {
		return false
	}
	isLargeDelivery := side == broker && in.Partial(side).Size() > largeMessage
	return (isLargeDelivery || in.outgrewAssembly(side)) && in.canStream(side)
}

// canStream reports whether a sender's half-read packet is a message that can be handled without the rest of its payload.
func (in *Intake) canStream(side turn.Side) bool {
	version := in.env.Peers[side].Version
	p := in.Partial(side)
	if p.Type != codec.PUBLISH || p.Check(version) != nil {
		return false
	}
	var pub codec.Publish
	err := pub.Decode(version, p.Header, p.Body())
	switch {
	case err != nil || len(pub.Payload) < leastPayload:
		return false
	case !in.flows[side.Other()].CanStream(&pub):
		return false
	case side == client: // half a packet would leave no way to keep the broker's connection for a delayed will
		return !in.willIsDelayed
	case in.env.UsesEnvelope() && bridge.LooksWrapped(pub.Payload):
		_, payload, whole := bridge.Open(pub.Payload)
		return whole && len(payload) > 0
	}
	return true
}
