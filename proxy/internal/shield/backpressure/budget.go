package backpressure

const (
	// The parts of memory_limit that a hub may use, besides what the sessions hold.
	activityPart = 8 // for the messages that are due
	filtersPart  = 4 // for filters beyond each connection's freeFilterMemory
	absentPart   = 8 // for sessions that are away, with their filters

	// maxFilterMemory bounds one subscriber's filters.
	maxFilterMemory  = 4 << 20
	freeFilterMemory = 2 << 10

	// About what each of these takes, with its places in the hub's tables.
	absenceCost = 448
	filterCost  = 256
)

// budget is the memory that a hub's records use. The hub's lock guards it.
type budget struct {
	memoryLimit     int64
	filters, absent int64
}

func costOf(filter string) int32 { return int32(filterCost + 2*len(filter)) }

// filtersHaveRoom reports whether a record may have one more filter. One with a backpressure block is never short for others' sake.
func (b *budget) filtersHaveRoom(r *record, filter string, hasBlock bool) bool {
	after := r.filterMemory + costOf(filter)
	hubHasRoom := b.filters < b.memoryLimit/filtersPart
	return after <= maxFilterMemory && (after <= freeFilterMemory || hasBlock || hubHasRoom)
}

// chargeFilters follows a change of a record's filters by some bytes.
func (b *budget) chargeFilters(r *record, change int32) {
	b.filters -= int64(max(r.filterMemory-freeFilterMemory, 0))
	r.filterMemory += change
	b.filters += int64(max(r.filterMemory-freeFilterMemory, 0))
}

func (b *budget) hasTooManyAbsent() bool { return b.absent > b.memoryLimit/absentPart }
