package account

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
)

const (
	// nearby is a round trip too short to allow for.
	nearby = 2 * time.Millisecond
	// The allowance is this many tenths of what moves in a round trip. A QoS 1 message holds for two round trips: one to
	// be delivered, and one to prove its ack. With two, nothing would keep a subscriber's queue under Mosquitto's limit.
	allowanceTenths = 14
)

// distance works out how much of a lag is merely on its way to and from a distant broker.
type distance struct {
	// The shortest times that a ping has taken, and a message from its publisher's side of sluice to its subscriber's.
	ping, transit time.Duration

	began     time.Duration
	moved     credit.Amount // since began
	allowance credit.Amount
}

// roundTrip is zero until a ping has been timed, as every message so far may have stood in a queue.
func (d *distance) roundTrip() time.Duration {
	if d.ping == 0 {
		return 0
	}
	return turn.Earlier(d.ping, d.transit)
}

func (d *distance) pinged(took time.Duration)    { d.ping = turn.Earlier(d.ping, max(took, 1)) }
func (d *distance) delivered(took time.Duration) { d.transit = turn.Earlier(d.transit, max(took, 1)) }

// add counts messages that have stopped holding, and renews the allowance once in each round trip.
func (d *distance) add(now time.Duration, moved credit.Amount) {
	d.moved = d.moved.Plus(moved)
	roundTrip := d.roundTrip()
	elapsed := now - d.began
	switch {
	case roundTrip < nearby:
		d.allowance = credit.Amount{}
	case elapsed < roundTrip:
		return
	default:
		part := float64(roundTrip) / float64(elapsed) * allowanceTenths / 10
		d.allowance = credit.Amount{Messages: int64(part * float64(d.moved.Messages)), Bytes: int64(part * float64(d.moved.Bytes))}
	}
	d.began = now
	d.moved = credit.Amount{}
}
