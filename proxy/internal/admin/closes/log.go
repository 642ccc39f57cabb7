// Package closes remembers how the latest connections ended, and finds in that the identifiers that keep coming back.
package closes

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
	// allowance is how many closes one client may keep at the expense of others, once the log is full.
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

// Log is the closes of one server. When it is full it drops the oldest close of a client that is over its allowance,
// so that a reconnect loop does not push everybody else out. If there is no such client, it drops the oldest of all.
type Log struct {
	mu      sync.Mutex
	closes  list.List                 // of *Close, oldest first
	byOwner map[owner][]*list.Element // the same
	over    []owner                   // those with more than the allowance
}

// New returns an empty log.
func New() *Log { return &Log{byOwner: map[owner][]*list.Element{}} }

// Add remembers a close, with its texts clipped.
func (l *Log) Add(c Close) {
	c.ClientID = plaintext.Clip(c.ClientID)
	c.Username = plaintext.Clip(c.Username)
	c.Detail = plaintext.Clip(c.Detail)
	o := c.owner()
	l.mu.Lock()
	defer l.mu.Unlock()
	own := append(l.byOwner[o], l.closes.PushBack(&c))
	l.byOwner[o] = own
	if len(own) == allowance+1 {
		l.over = append(l.over, o)
	}
	if l.closes.Len() > capacity {
		l.dropOne()
	}
}

func (l *Log) dropOne() {
	o := l.closes.Front().Value.(*Close).owner()
	if len(l.over) > 0 {
		o = l.over[0]
	}
	own := l.byOwner[o]
	l.closes.Remove(own[0])
	own[0] = nil
	own = own[1:]
	l.byOwner[o] = own
	switch len(own) {
	case allowance:
		l.over = l.over[1:]
		l.byOwner[o] = append([]*list.Element(nil), own...) // lets go of an array that may have grown to the whole capacity
	case 0:
		delete(l.byOwner, o)
	}
}

// newestFirst lists the closes, so that a search does not hold the lock that event loops need.
func (l *Log) newestFirst() []*Close {
	l.mu.Lock()
	defer l.mu.Unlock()
	all := make([]*Close, 0, l.closes.Len())
	for e := l.closes.Back(); e != nil; e = e.Prev() {
		all = append(all, e.Value.(*Close))
	}
	return all
}
