package backpressure

import "sync/atomic"

const (
	// The parts of memory_limit that a hub may use, besides what the sessions hold.
	logsPart    = 8 // for the accounts' activity; those that are away may grow only in the first half of it
	filtersPart = 4 // for filters beyond each connection's freeFilterMemory
	absentPart  = 8 // for sessions that are away, with their filters

	// maxLog is the most messages in one account's log, and minLog is what a connected one gets however short memory is.
	maxLog = 1 << 16
	minLog = 16
	// maxFilterMemory bounds one subscriber's filters.
	maxFilterMemory  = 4 << 20
	freeFilterMemory = 2 << 10

	// About what each of these takes, with its places in the hub's tables.
	activityCost = 1024
	absenceCost  = 448
	filterCost   = 256
)

// budget is the memory that a hub's accounts use.
type budget struct {
	memoryLimit atomic.Int64
	logs        atomic.Int64
	// Under the hub's lock.
	filters, absent int64
}

func (b *budget) part(n int64) int64 { return b.memoryLimit.Load() / n }

// logsHaveRoom reports whether an account's activity may take some more bytes.
func (b *budget) logsHaveRoom(more int, isConnected bool) bool {
	most := b.part(logsPart)
	if !isConnected {
		most /= 2
	}
	return b.logs.Load()+int64(more) <= most
}

func costOf(filter string) int32 { return int32(filterCost + 2*len(filter)) }

// filtersHaveRoom reports whether an account may have one more filter. One with a backpressure block is never short for others' sake.
func (b *budget) filtersHaveRoom(a *account, filter string, hasBlock bool) bool {
	after := a.filterMemory + costOf(filter)
	return after <= maxFilterMemory && (after <= freeFilterMemory || hasBlock || b.filters < b.part(filtersPart))
}

// chargeFilters follows a change of an account's filters by some bytes.
func (b *budget) chargeFilters(a *account, change int32) {
	b.filters -= int64(max(a.filterMemory-freeFilterMemory, 0))
	a.filterMemory += change
	b.filters += int64(max(a.filterMemory-freeFilterMemory, 0))
}
