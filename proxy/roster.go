package proxy

import (
	"maps"
	"slices"
	"sync"
)

// maxOpeningRivals bounds the work that a flood of CONNECTs with one client identifier can cause.
const maxOpeningRivals = 4

// roster is every connection, and those that share a client identifier in their order of arrival.
type roster struct {
	mu      sync.Mutex
	members map[*connection]struct{}
	named   map[string][]*connection
}

func (r *roster) add(c *connection) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.members == nil {
		r.members, r.named = map[*connection]struct{}{}, map[string][]*connection{}
	}
	r.members[c] = struct{}{}
}

func (r *roster) name(c *connection) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.named[c.id] = append(r.named[c.id], c)
}

// rename follows a broker that assigned an identifier of its own.
func (r *roster) rename(c *connection, id string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.unname(c)
	c.id = id
	r.named[id] = append(r.named[id], c)
}

func (r *roster) unname(c *connection) {
	if r.named[c.id] = slices.DeleteFunc(r.named[c.id], func(o *connection) bool { return o == c }); len(r.named[c.id]) == 0 {
		delete(r.named, c.id)
	}
}

func (r *roster) remove(c *connection) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.members, c)
	r.unname(c)
}

// rivals returns the earlier connections that c's CONNECT would take over from, newest first.
func (r *roster) rivals(c *connection) (rivals []*connection) {
	r.mu.Lock()
	defer r.mu.Unlock()
	same, opening := r.named[c.id], 0
	for _, earlier := range slices.Backward(same[:slices.Index(same, c)]) {
		if earlier.listener.upstream.cfg.Name != c.listener.upstream.cfg.Name {
			continue
		}
		if earlier.accepted.Load() {
			rivals = append(rivals, earlier)
		} else if opening++; opening <= maxOpeningRivals {
			rivals = append(rivals, earlier)
		}
	}
	return rivals
}

func (r *roster) all() []*connection {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Collect(maps.Keys(r.members))
}

func (r *roster) len() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.members)
}
