package backpressure

import (
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

// cycleStall is how long a subscriber may finish nothing before a publisher that it is itself waiting for is let through.
const cycleStall = 100 * time.Millisecond

// Publisher is one connection as a sender. Its methods are called one at a time.
type Publisher struct {
	hub    *Hub
	wake   func()
	weight int

	// tickets are made at the first match. There is one for QoS 0 and one for the rest, as QoS 0 may overtake.
	tickets *[2]ticket
	// protected says that the connection is, or has been, a subscriber too, so that it may be waiting for itself.
	protected bool
}

// ticket is a publisher's standing with the lags, for its next message.
type ticket struct {
	waiter   credit.Waiter
	at       *lag   // where it is in line, or has been granted room
	reserved []*lag // each has room reserved for one message of size
	size     int
}

// NewPublisher returns a publisher. wake, which must not block, is called when a held message should be tried again.
func (h *Hub) NewPublisher(wake func()) Publisher { return Publisher{hub: h, wake: wake} }

// SetWeight sets the length of its backlog's turns, relative to others.
func (p *Publisher) SetWeight(weight int) { p.weight = weight }

func ticketIndex(acked bool) int {
	if acked {
		return 1
	}
	return 0
}

// MayMatch reports whether any message could count for a lag.
func (p *Publisher) MayMatch() bool { return p.hub.anyFilters.Load() }

// Reserve reports whether there is room for a message in every lag that it matches, and reserves it if so.
// If not, it waits in the line of one lag and holds nothing at the others, whose publishers it would hold up.
func (p *Publisher) Reserve(now time.Duration, r credit.Request) bool {
	h := p.hub
	if !h.anyFilters.Load() {
		return true
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	lags := h.match(r.Topic)
	if p.tickets == nil {
		if len(lags) == 0 {
			return true
		}
		p.tickets = &[2]ticket{{waiter: credit.Waiter{Wake: p.wake}}, {waiter: credit.Waiter{Wake: p.wake}}}
	}
	t := &p.tickets[ticketIndex(r.Acked)]
	if t.size == r.Size && slices.Equal(t.reserved, lags) {
		return true // it has been waiting for the shared window since
	}
	t.unreserve()

	hadTurn := t.waiter.Granted.Covers(r.Size) && slices.Contains(lags, t.at)
	for _, l := range lags {
		granted := hadTurn && l == t.at
		if !granted && !l.admits(r.Size, hadTurn) && !p.breaksCycle(now, l, r) {
			t.waitAt(l, r, p.weight)
			return false
		}
	}
	one := credit.Of(1, r.Size)
	if hadTurn {
		t.waiter.Granted = t.waiter.Granted.Minus(one)
		t.at.reserved = t.at.reserved.Minus(one)
	}
	for _, l := range lags {
		l.noteObserved(r.Size)
		l.reserved = l.reserved.Plus(one)
	}
	t.reserved = append(t.reserved, lags...)
	t.size = r.Size
	return true
}

// noteObserved counts a message that would have waited, were the subscriber not in observe mode.
func (l *lag) noteObserved(size int) {
	s := l.settings()
	if s.Policy.Mode == policy.Observe && !l.givenUp && !l.hasRoom(size) {
		s.Counters.Observed[limit.Backpressure].Add(1)
	}
}

// Sent follows a Reserve that succeeded, once the message has gone to the broker.
func (p *Publisher) Sent(now time.Duration, r credit.Request) {
	if p.tickets == nil {
		return
	}
	t := &p.tickets[ticketIndex(r.Acked)]
	if len(t.reserved) == 0 {
		return
	}
	p.hub.mu.Lock()
	defer p.hub.mu.Unlock()
	for _, l := range t.reserved {
		l.reserved = l.reserved.Minus(credit.Of(1, t.size))
		l.add(now, t.size)
	}
	t.forgetReserved()
}

// Observe counts a message that goes whatever the lags are, and reports whether it would have had room.
func (p *Publisher) Observe(now time.Duration, r credit.Request) (hadRoom bool) {
	h := p.hub
	if !h.anyFilters.Load() {
		return true
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	hadRoom = true
	for _, l := range h.match(r.Topic) {
		if !l.givenUp && !l.hasRoom(r.Size) {
			hadRoom = false
		}
		l.add(now, r.Size)
	}
	return hadRoom
}

// Settle ends an event: what the connection holds at the lags and no longer waits with goes back.
// It returns when a held message should be tried again though nobody has woken it, or zero.
func (p *Publisher) Settle(now time.Duration, f limit.FlowState) time.Duration {
	if p.tickets == nil || (p.tickets[0].isBlank() && p.tickets[1].isBlank()) {
		return 0
	}
	p.hub.mu.Lock()
	defer p.hub.mu.Unlock()
	var retryAt time.Duration
	for _, acked := range [2]bool{false, true} {
		t := &p.tickets[ticketIndex(acked)]
		heldBy := f.HeldByFor(acked)
		if heldBy != limit.SharedWindow {
			t.unreserve()
		}
		if heldBy != limit.Backpressure {
			t.leave()
		} else if p.protected {
			retryAt = now + cycleStall
		}
	}
	return retryAt
}

// WaitsFor names the subscriber or group that the publisher is in line for, if there is one.
func (p *Publisher) WaitsFor() string {
	if p.tickets == nil {
		return ""
	}
	p.hub.mu.Lock()
	defer p.hub.mu.Unlock()
	for i := range p.tickets {
		if t := &p.tickets[i]; t.waiter.Waiting() {
			return t.at.name()
		}
	}
	return ""
}

// breaksCycle reports whether a message must pass a full lag because its subscriber is this same connection, or is waiting for it.
// Such a client may finish no delivery until its own message is acknowledged. It then has next to nothing waiting, or
// its lag stands still. One that floods its own filters and goes on acknowledging waits like any other.
func (p *Publisher) breaksCycle(now time.Duration, l *lag, r credit.Request) bool {
	mayBeBlocked := r.Live || now >= l.progressAt+cycleStall
	if !p.protected || !mayBeBlocked {
		return false
	}
	p.hub.stamp++
	return l.waitsFor(p, p.hub.stamp)
}

// waitsFor reports whether a member of the lag is the publisher, or is in line at a lag that waits for it.
func (l *lag) waitsFor(p *Publisher, stamp uint64) bool {
	if l.stamp == stamp {
		return false
	}
	l.stamp = stamp
	for _, m := range l.members {
		member := m.subscriber.publisher
		if member == p {
			return true
		}
		if member.tickets == nil {
			continue
		}
		for i := range member.tickets {
			if t := &member.tickets[i]; t.waiter.Waiting() && t.at.waitsFor(p, stamp) {
				return true
			}
		}
	}
	return false
}

// isBlank needs no lock: only the publisher's own events write these fields.
func (t *ticket) isBlank() bool { return t.at == nil && len(t.reserved) == 0 }

// waitAt puts the ticket in a lag's line. It keeps its place if it is there already.
func (t *ticket) waitAt(l *lag, r credit.Request, weight int) {
	if t.at != l {
		t.leave()
	}
	t.at = l
	tooSmall := t.waiter.Collect() // for the messages before this one, which were smaller
	l.reserved = l.reserved.Minus(tooSmall)
	l.line.Join(&t.waiter, r, credit.Turn(weight, l.limit()))
	l.dispatch()
}

// leave gives up the place in line, and whatever was granted there.
func (t *ticket) leave() {
	l := t.at
	if l == nil {
		return
	}
	t.at = nil
	l.line.Leave(&t.waiter)
	unused := t.waiter.Collect()
	l.reserved = l.reserved.Minus(unused)
	l.dispatch()
}

func (t *ticket) unreserve() {
	for _, l := range t.reserved {
		l.reserved = l.reserved.Minus(credit.Of(1, t.size))
		l.dispatch()
	}
	t.forgetReserved()
}

func (t *ticket) forgetReserved() {
	clear(t.reserved)
	t.reserved = t.reserved[:0]
}
