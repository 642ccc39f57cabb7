package backpressure

import (
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

// Status reports every subscriber and every group. A client that has only shared subscriptions is shown in its groups.
func (h *Hub) Status(now time.Duration) (all []stats.Subscriber) {
	h.mu.Lock()
	records := slices.Clone(h.records)
	h.mu.Unlock()
	// Every connect needs the hub's lock, so it is held for only a few records at a time.
	const few = 128
	for some := range slices.Chunk(records, few) {
		all = h.appendStatus(all, now, some)
	}
	return all
}

func (h *Hub) appendStatus(all []stats.Subscriber, now time.Duration, records []*record) []stats.Subscriber {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, r := range records {
		row := r.Status(now)
		row.Username = r.username
		hasFilters := false
		for _, sub := range r.subscriptions {
			hasFilters = hasFilters || sub.record == r
			if sub.record == r && sub.isGranted {
				row.Filters = append(row.Filters, sub.filter)
			}
		}
		if g := h.groups[r.Name()]; g != nil && g.record == r {
			row.Members = g.names()
		}
		awaitsFilters := row.HasBlock && row.Connected && len(r.subscriptions) == 0
		if hasFilters || awaitsFilters || row.Lag > 0 || row.Missed > 0 {
			all = append(all, row)
		}
	}
	return all
}
