package proxy

import (
	"maps"
	"slices"
	"sync"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

// registry is every connection of a server.
type registry struct {
	mu      sync.Mutex
	members map[*connection]struct{}
}

func (r *registry) add(c *connection) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.members == nil {
		r.members = map[*connection]struct{}{}
	}
	r.members[c] = struct{}{}
}

func (r *registry) remove(c *connection) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.members, c)
}

func (r *registry) all() []*connection {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Collect(maps.Keys(r.members))
}

func (r *registry) len() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.members)
}

// visit runs f as an event of each connection, and waits until all have run. Several may run at once.
func (r *registry) visit(f func(*connection, *turn.Turn)) {
	var visited sync.WaitGroup
	for _, c := range r.all() {
		visited.Add(1)
		posted := c.post(func(t *turn.Turn) {
			defer visited.Done()
			f(c, t)
		})
		if !posted {
			visited.Done()
		}
	}
	visited.Wait()
}
