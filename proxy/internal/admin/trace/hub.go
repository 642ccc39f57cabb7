// Package trace carries what sessions do to the operators who watch them. A session never waits for a watcher.
package trace

import (
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/internal/plaintext"
	"github.com/mqtt-sluice/sluice/internal/selector"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/tracing"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// MaxWatchers is how many traces may run at once.
const MaxWatchers = 8

// Hub is the traces of one server. The zero value is ready.
type Hub struct {
	mu       sync.Mutex                 // orders changes
	watchers atomic.Pointer[[]*Watcher] // replaced as a whole
	dropped  atomic.Int64
}

func (h *Hub) current() []*Watcher {
	if watchers := h.watchers.Load(); watchers != nil {
		return *watchers
	}
	return nil
}

// Watchers is how many traces are running.
func (h *Hub) Watchers() int { return len(h.current()) }

// Watched reports whether there is one.
func (h *Hub) Watched() bool { return h.Watchers() > 0 }

// Dropped is how many lines were lost to slow readers.
func (h *Hub) Dropped() int64 { return h.dropped.Load() }

// Add starts a trace. It gets the lines of the taps that are made from then on.
// With topic filters, it gets only the messages that match one, and their acks.
func (h *Hub) Add(f adminapi.Filter, topics ...string) (*Watcher, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.Watchers() >= MaxWatchers {
		return nil, fmt.Errorf("%d traces are running, which is the most: end one first", MaxWatchers)
	}
	w := newWatcher(selector.Parse(f.ClientID, f.Username, f.Source), newTopicSet(topics), &h.dropped)
	h.watchers.Store(new(append(slices.Clone(h.current()), w)))
	return w, nil
}

// Remove ends a trace.
func (h *Hub) Remove(w *Watcher) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.watchers.Store(new(slices.DeleteFunc(slices.Clone(h.current()), func(other *Watcher) bool { return other == w })))
}

// Tap joins one connection to the traces that follow it. It implements tracing.Tracer.
type Tap struct {
	epoch            time.Time
	clientID, source string
	followers        []follower
}

// Tap returns the tap for a connection whose session counts time from epoch, or nil if no trace follows it.
func (h *Hub) Tap(epoch time.Time, clientID, username string, source netip.AddrPort) *Tap {
	var following []follower
	for _, w := range h.current() {
		if w.filter.Fits(selector.Client{ID: clientID, Username: username, Source: source.Addr()}) {
			following = append(following, follower{Watcher: w})
		}
	}
	if following == nil {
		return nil
	}
	return &Tap{epoch: epoch, clientID: plaintext.Clip(clientID), source: source.String(), followers: following}
}

// Trace implements tracing.Tracer.
func (t *Tap) Trace(now time.Duration, step tracing.Step) {
	build := func() adminapi.TraceLine {
		var topic [plaintext.MaxClipped]byte
		return adminapi.TraceLine{
			Time: t.epoch.Add(now), Action: string(step.Action), Detail: step.Detail,
			Direction: "to_" + step.To.String(), Packet: step.Type.String(), ID: step.ID, Size: step.Size, Code: step.Code,
			Topic: string(plaintext.AppendClipped(topic[:0], step.Topic)), QoS: step.QoS, Dup: step.Dup, Retain: step.Retain,
		}
	}
	for i := range t.followers {
		f := &t.followers[i]
		if f.follow(&step) {
			t.offer(f.Watcher, build)
		}
	}
}

// Closed tells the traces why the connection ends. A trace of topics is not told, as it may follow a whole fleet.
func (t *Tap) Closed(at time.Time, r reason.Reason, detail string) {
	build := func() adminapi.TraceLine {
		return adminapi.TraceLine{Time: at, Action: adminapi.TraceClosed, Reason: r.String(), Detail: detail}
	}
	for _, f := range t.followers {
		if f.topics == nil {
			t.offer(f.Watcher, build)
		}
	}
}

// offer builds a line only for a watcher that has room, so that a stalled reader costs a flood next to nothing.
func (t *Tap) offer(w *Watcher, build func() adminapi.TraceLine) {
	if w.isFull.Load() {
		w.drop()
		return
	}
	line := build()
	line.ClientID = t.clientID
	line.Source = t.source
	w.put(line)
}
