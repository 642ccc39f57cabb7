package account

import (
	"sync/atomic"
	"time"

	"github.com/mqtt-sluice/sluice/config"
)

const (
	// maxLog is the most messages in one account's log, and minLog is what a connected one gets however short memory is.
	maxLog = 1 << 16
	minLog = 16
	// ActivityCost is about how many bytes an account takes while it has messages, besides its log.
	ActivityCost = 1024
)

// Commons is what the accounts of one upstream share. It is safe for concurrent use.
type Commons struct {
	upstream            atomic.Pointer[config.Upstream]
	memoryLimit, memory atomic.Int64
	// distrustUntil is the time until which publishers wait for no stranger.
	distrustUntil atomic.Int64
}

// Configure gives the upstream's settings, and bounds the accounts' activity. Those that are away may grow only in the first half of that.
// It reaches an account at its next Configure.
func (c *Commons) Configure(upstream *config.Upstream, memoryLimit int64) {
	c.upstream.Store(upstream)
	c.memoryLimit.Store(memoryLimit)
}

// hasRoom reports whether an account's activity may take some more bytes.
func (c *Commons) hasRoom(more int, isConnected bool) bool {
	most := c.memoryLimit.Load()
	if !isConnected {
		most /= 2
	}
	return c.memory.Load()+int64(more) <= most
}

// Reserve takes some bytes for a publisher's record of its entries, and reports whether there was room.
func (c *Commons) Reserve(bytes int) bool {
	if bytes > 0 && !c.hasRoom(bytes, true) {
		return false
	}
	c.memory.Add(int64(bytes))
	return true
}

// Release gives back what Reserve took.
func (c *Commons) Release(bytes int) { c.memory.Add(-int64(bytes)) }

// DistrustsStrangers reports whether publishers have lately waited in vain for one, and so wait for none.
func (c *Commons) DistrustsStrangers(now time.Duration) bool {
	return now < time.Duration(c.distrustUntil.Load())
}
