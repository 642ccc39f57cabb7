// Package history remembers how the latest connections ended, and finds in that the identifiers that keep coming back.
package history

import (
	"container/list"
	"net/netip"
	"sync"
	"time"

	"github.com/mqtt-sluice/sluice/internal/plaintext"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

const (
	capacity = 10_000
	// allowance is how many closes one client may keep at the expense of others, once the history is full.
	allowance = 100
)

// Close is the end of one connection. It does not change once it has been added.
type Close struct {
	At                 time.Time
	Lasted             time.Duration
	ClientID, Username string
	Source             netip.AddrPort
	NewSource          netip.AddrPort // of the connection that took over, if it is known
	Listener, Policy   string
	Detail             string
	Reason             reason.Reason
	Accepted           bool
}

// owner is the client whose allowance a close counts against: its identifier, or without one its address.
type owner struct {
	clientID string
	source   netip.Addr
	accepted bool // anybody can claim an identifier, so refusals must not push out its real closes
}

func (c *Close) owner() owner {
	if c.ClientID == "" {
		return owner{source: c.Source.Addr()}
	}
	return owner{clientID: c.ClientID, accepted: c.Accepted}
}

// History is the closes of one server. When it is full it drops the oldest close of a client that is over its allowance,
// so that a reconnect loop does not push everybody else out. If there is no such client, it drops the oldest of all.
type History struct {
	mu      sync.Mutex
	closes  list.List                 // of *Close, oldest first
	byOwner map[owner][]*list.Element // the same
	over    []owner                   // those with more than the allowance
}

// New returns an empty history.
func New() *History { return &History{byOwner: map[owner][]*list.Element{}} }

// Add remembers a close, with its texts clipped.
func (h *History) Add(c Close) {
	c.ClientID = plaintext.Clip(c.ClientID)
	c.Username = plaintext.Clip(c.Username)
	c.Detail = plaintext.Clip(c.Detail)
	o := c.owner()
	h.mu.Lock()
	defer h.mu.Unlock()
	own := append(h.byOwner[o], h.closes.PushBack(&c))
	h.byOwner[o] = own
	if len(own) == allowance+1 {
		h.over = append(h.over, o)
	}
	if h.closes.Len() > capacity {
		h.dropOne()
	}
}

func (h *History) dropOne() {
	o := h.closes.Front().Value.(*Close).owner()
	if len(h.over) > 0 {
		o = h.over[0]
	}
	own := h.byOwner[o]
	h.closes.Remove(own[0])
	own[0] = nil
	own = own[1:]
	h.byOwner[o] = own
	switch len(own) {
	case allowance:
		h.over = h.over[1:]
		h.byOwner[o] = append([]*list.Element(nil), own...) // lets go of an array that may have grown to the whole capacity
	case 0:
		delete(h.byOwner, o)
	}
}

// newestFirst lists the closes, so that a search does not hold the lock that event loops need.
func (h *History) newestFirst() []*Close {
	h.mu.Lock()
	defer h.mu.Unlock()
	all := make([]*Close, 0, h.closes.Len())
	for e := h.closes.Back(); e != nil; e = e.Prev() {
		all = append(all, e.Value.(*Close))
	}
	return all
}
