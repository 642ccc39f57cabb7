package intake

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/memory"
)

// RoomInHandshake is how many bytes may be read of a CONNECT, or of the broker's answer to it.
// A CONNECT is always read, and the host bounds what they all cost.
func (in *Intake) RoomInHandshake(side turn.Side) int {
	p := in.Partial(side)
	return max(p.Size()-len(p.Raw), memory.Allowance)
}

// RoomBeforeConnack is how many bytes may be read from a client that has sent early bytes since its CONNECT.
func (in *Intake) RoomBeforeConnack(early int, authenticating bool) int {
	most := min(in.env.Policy.ToBroker.Buffer, in.pool().UnacceptedShare())
	if authenticating { // the CONNACK waits for its AUTH
		most = max(most, maxConnect)
	}
	return max(most-early, 0)
}

// BeginReplay comes before the session handles what the client sent before its CONNACK.
func (in *Intake) BeginReplay() { in.replaying = true }

// EndReplay follows that.
func (in *Intake) EndReplay(now time.Duration) {
	in.replaying = false
	if in.env.Peers[client].Paused() || in.HasInput(client) { // there is more of it in the socket
		in.backlogUntil = now + backlogTime
	}
}

// MaybeSentBeforeConnack reports whether the client may have sent the present packet before it was told its limits.
func (in *Intake) MaybeSentBeforeConnack(now time.Duration) bool {
	if c := &in.env.Peers[client]; c.Paused() {
		now = c.PausedAt() // that time stands still while the client is not read
	}
	return in.replaying || now < in.backlogUntil
}
