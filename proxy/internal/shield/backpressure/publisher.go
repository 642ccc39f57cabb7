package backpressure

import (
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/shield/account"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/lag"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

// Publisher is one connection as a sender. Its methods are called one at a time.
type Publisher struct {
	hub        *Hub
	wake       func()
	subscriber *Subscriber // the same connection, if it is one
	sending    *sending    // nil while the connection is quiet
	number     uint32
	weight     uint16
	shard      uint16
}

// sending is what a publisher needs only while it has messages for subscribers.
type sending struct {
	// places are made at the first wait. There is one for QoS 0 and one for the rest, as QoS 0 may overtake.
	places     *[2]account.Place
	unanswered unanswered
}

func (p *Publisher) beginSending() *sending {
	if p.sending == nil {
		p.sending = new(sending)
	}
	return p.sending
}

// Rest frees the tables of a publisher that has gone quiet.
func (p *Publisher) Rest() {
	hasPlace := p.hasPlaces() && (p.placeFor(false).At() != nil || p.placeFor(true).At() != nil)
	if p.sending != nil && p.sending.unanswered.count() == 0 && !hasPlace {
		p.freeUnanswered()
		p.sending = nil
	}
}

// NewPublisher returns a publisher that runs on the core with some number.
// wake, which must not block, is called when the connection should have an event.
func (h *Hub) NewPublisher(core int, wake func()) Publisher {
	return Publisher{hub: h, wake: wake, number: h.publishers.Add(1), shard: uint16(core % len(h.shards))}
}

// Waker returns the function that gives the connection an event.
func (p *Publisher) Waker() func() { return p.wake }

// SetWeight sets the length of its backlog's turns, relative to others.
func (p *Publisher) SetWeight(weight int) { p.weight = uint16(weight) }

// MayMatch reports whether any message could be due in an account.
func (p *Publisher) MayMatch() bool { return p.hub.anyFilters.Load() }

// Send enters a message in the accounts that it is due in, or returns the limit that it must wait for.
// Once they all have room it calls takeCredit, which returns the limit that the message still meets.
//
// A message that has to wait stands in the line of one account and holds nothing at the others, whose publishers it would hold up.
// Nothing is set aside for one that finds room, so publishers on different cores can take a lag over its limit by a message each.
func (p *Publisher) Send(now time.Duration, r credit.Request, m *Message, takeCredit func() limit.Limit) limit.Limit {
	if !p.MayMatch() || m.Repeats {
		return takeCredit()
	}
	s := &p.hub.shards[p.shard]
	s.mu.Lock()
	defer s.mu.Unlock()
	targets := p.chooseTargets(now, s, m, r.Size)
	turnAt := p.turnAmong(targets, r.Acked)
	for i := range targets {
		t := &targets[i]
		if t.account != turnAt && !t.admits(turnAt != nil) && !p.breaksCycle(now, t.account, r.Live) {
			p.waitAt(now, t, r)
			noteIfAlone(now, t, targets)
			return limit.Backpressure
		}
	}
	met := takeCredit()
	if met == limit.None {
		p.enter(now, targets, m, r, turnAt)
	}
	return met
}

// Observe enters a message that goes whatever the lags are, and reports whether it would have had room.
func (p *Publisher) Observe(now time.Duration, r credit.Request, m *Message) (hadRoom bool) {
	if !p.MayMatch() || m.Repeats {
		return true
	}
	s := &p.hub.shards[p.shard]
	s.mu.Lock()
	defer s.mu.Unlock()
	targets := p.chooseTargets(now, s, m, r.Size)
	hadRoom = !slices.ContainsFunc(targets, func(t target) bool { return !t.admits(false) })
	p.enter(now, targets, m, r, nil)
	return hadRoom
}

func (t *target) admits(hadTurn bool) bool {
	return t.weight == 0 || t.account.Admits(t.weight, hadTurn)
}

// enter adds a message that has gone to the broker to each target, and uses up its turn at one of them.
func (p *Publisher) enter(now time.Duration, targets []target, m *Message, r credit.Request, turnAt *account.Account) {
	if len(targets) == 0 {
		p.skipAnswer(m)
		return
	}
	fingerprint, ofTopic := p.hub.fingerprint(&m.Content)
	isAwaited := false
	for i := range targets {
		t := &targets[i]
		logged := lag.Message{Fingerprint: fingerprint, Size: r.Size, Weight: t.weight, QoS: m.QoS, Kept: t.isKept}
		logged.Excused = !t.isGranted || m.MayHaveArrived
		if !t.stance.Has(account.IsGroup) { // a group's members get their messages in no order
			logged.Stream = p.streamOf(ofTopic, m.QoS)
		}
		var granted *account.Place
		if t.account == turnAt {
			granted = p.placeFor(r.Acked)
		}
		entry := t.account.Enter(now, &logged, granted, t.company)
		if m.QoS > 0 && !entry.IsNone() {
			p.awaitAnswer(now, m.ID, entry)
			isAwaited = true
		}
	}
	if !isAwaited {
		p.skipAnswer(m)
	}
}

// streamOf stands for the publisher's messages on one topic at one QoS. It is never zero.
func (p *Publisher) streamOf(topicHash uint64, qos byte) uint32 {
	const scramble = 0x9E3779B1
	return (uint32(topicHash) + (p.number*4+uint32(qos))*scramble) | 1<<31
}

// Close gives back all that the publisher holds. Its messages that the broker has not answered may or may not have been taken.
func (p *Publisher) Close() {
	p.Settle(0, limit.FlowState{})
	p.abandonUnanswered()
}
