package backpressure

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/shield/account"
)

const (
	// cycleStall is how long a subscriber may finish nothing before a publisher that it is itself waiting for is let through.
	cycleStall = 100 * time.Millisecond
	// longestCycle bounds the search for one. A longer one ends when one of its subscribers is given up.
	longestCycle = 32
)

// breaksCycle reports whether a message must pass a full account because its subscriber is this same connection, or is waiting for it.
// Such a client may finish no delivery until its own message is acknowledged. It then has next to nothing waiting, or
// its lag stands still. One that floods its own filters and goes on acknowledging waits like any other.
func (p *Publisher) breaksCycle(now time.Duration, full *account.Account, isLive bool) bool {
	if p.subscriber == nil || !p.subscriber.isActive() {
		return false
	}
	if !isLive && !full.StandsStill(now, cycleStall) {
		return false
	}
	found := append(make([]*account.Account, 0, longestCycle), full)
	for i := 0; i < len(found); i++ {
		if p.subscriber.partIn(found[i]) != nil {
			return true
		}
		found = found[i].AppendAwaited(found)
	}
	return false
}
