package session

import (
	"bytes"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
	"github.com/mqtt-sluice/sluice/quota"
)

const (
	// socketSlack is how much may wait for a socket before messages wait in the queue instead,
	// where acks can overtake them.
	socketSlack = 64 << 10
	// maxTurnOutput keeps a long queue from holding up the other connections of an event loop.
	maxTurnOutput = 1 << 20
)

// flow is the messages that travel one way, and the answers that come back.
type flow struct {
	limits   *policy.Direction
	rate     *quota.Rate
	queue    queue
	flights  flights
	requests requests
	recent   *recent
	writing  []uint16 // lowered to QoS 0, and to be acknowledged once written
	retryAt  time.Duration
	active   time.Duration // when a message last left or was answered
	tally    tally
	window   quota.Window

	awaited        int32 // flights whose credit waits for the sender's PUBREL
	awaitedHere    int32 // flights that sluice finishes itself at that PUBREL
	receiveMaximum uint16
	to             turn.Side
	heldBy         stats.Limit // what the first message waits for
	bypassHeldBy   stats.Limit // what QoS 0 waits for, where it may overtake
}

func (f *flow) from() turn.Side { return f.to.Other() }

// applyLimits fits both flows to the policy.
func (s *Session) applyLimits(now time.Duration) {
	for side, limits := range [2]*policy.Direction{client: &s.policy.ToClient, broker: &s.policy.ToBroker} {
		f, r := &s.flows[side], limits.Rates
		f.limits = limits
		if f.window.Resize(int(f.receiveMaximum)); !s.observing() {
			f.window.Resize(min(limits.Window, int(f.receiveMaximum)))
		}
		switch {
		case r == policy.Rates{}:
			f.rate = nil
		case f.rate == nil:
			f.rate = quota.NewRate(r.MessagesPerSecond, r.Burst, r.BytesPerSecond)
		default:
			f.rate.Set(s.wall(now), r.MessagesPerSecond, r.Burst, r.BytesPerSecond)
		}
	}
}

// offer sends a message that has just arrived, or holds it. raw is its packet if that needs no change.
func (s *Session) offer(t *turn.Turn, f *flow, m *message, p *codec.Publish, raw []byte) {
	size, version := len(raw), s.peers[f.to].version
	if raw == nil {
		size = p.Size(version)
	}
	limit := f.heldBy
	if f.queue.count() == 0 || s.overtakes(f, m) {
		if limit = s.clear(t, f, m, size); limit == stats.NoLimit {
			s.depart(t, f, m, p, raw)
			return
		}
		if f.queue.count() == 0 {
			f.heldBy = limit
		}
	}
	counters := &s.counters.Flows[f.to]
	if m.qos == 0 && s.drops(f) && f.queue.bytes()+t.Unsent[f.to] >= f.limits.Buffer {
		counters.Dropped[stats.BufferFull].Add(1)
		return
	}
	waiting := &held{message: *m, arrived: t.Now}
	switch {
	case m.fate >= skip:
	case raw == nil:
		waiting.packet = p.Append(make([]byte, 0, size), version)
	default:
		waiting.packet = bytes.Clone(raw)
	}
	f.queue.push(waiting)
	counters.Delayed[limit].Add(1)
}

func (s *Session) drops(f *flow) bool { return f.limits.QoS0 == policy.QoS0Drop && !s.observing() }

// overtakes reports whether a message need not stand behind those that are held.
func (s *Session) overtakes(f *flow, m *message) bool {
	switch {
	case m.qos == 0:
		return m.fate != deliver || f.queue.unacked.count == 0 && s.bypassing(f)
	case m.fate == deliver:
		return false
	}
	return f.queue.find(m.id) == nil
}

// bypassing reports whether QoS 0 may overtake now, which it does only past a wait for credit.
func (s *Session) bypassing(f *flow) bool {
	return f.limits.QoS0 == policy.QoS0Pass && !s.observing() &&
		(f.heldBy == stats.Window || f.heldBy == stats.Identifier || f.heldBy == stats.SharedWindow)
}

// clear returns the limit that a message must wait for, or takes what it needs from all of them.
func (s *Session) clear(t *turn.Turn, f *flow, m *message, size int) stats.Limit {
	credit := m.sendQoS > 0
	if m.qos > 0 {
		switch fl := f.flights.find(m.id); {
		case fl == nil:
		case m.fate == resend && fl.repeatedBy(&m.identity):
			credit = false
		default:
			return stats.Identifier
		}
	}
	switch {
	case m.fate >= skip:
		return stats.NoLimit
	case credit && !f.window.Free():
		return stats.Window
	case t.Unsent[f.to] >= socketSlack || len(t.Out[f.to]) >= maxTurnOutput:
		return stats.SlowReader
	}
	withinRate := false
	if f.rate != nil {
		wait := f.rate.Wait(s.wall(t.Now), size)
		if withinRate = wait == 0; !withinRate && s.enforces(stats.Rate) {
			f.retryAt = t.Now + wait
			return stats.Rate
		}
	}
	if f.to == broker {
		if limit := s.shared.Take(t.Now, credit, size); limit != stats.NoLimit && s.enforces(limit) {
			return limit
		}
	}
	if withinRate {
		f.rate.Take(s.wall(t.Now), size)
	}
	if credit && f.window.Used() >= f.limits.Window {
		s.counters.Observed[stats.Window].Add(1) // only observe mode gets this far
	}
	return stats.NoLimit
}

// depart sends or settles a message that has been cleared. One of p and raw may be nil.
func (s *Session) depart(t *turn.Turn, f *flow, m *message, p *codec.Publish, raw []byte) {
	f.active = t.Now
	if m.qos > 0 {
		f.requests.forgetRefusal(m.id)
	}
	if m.fate >= skip {
		s.settleUnsent(t, f, m)
		return
	}
	s.write(t, f.to, m, p, raw)
	f.tally.sent[m.sendQoS]++
	if m.qos == 0 || m.fate == resend && f.flights.find(m.id) != nil {
		return
	}
	fl := f.flights.add(m.identity)
	fl.local = m.sendQoS < m.qos
	if m.sendQoS == 0 {
		f.writing = append(f.writing, m.id)
		return
	}
	fl.credit = true
	f.window.Take()
	f.flights.owe(fl, t.Now)
	if fl.released && !fl.local {
		release := codec.Ack{Type: codec.PUBREL, ID: m.id}
		t.Out[f.to] = release.Append(t.Out[f.to], s.peers[f.to].version)
	}
}

// pump sends held messages, in order, until one has to wait.
func (s *Session) pump(t *turn.Turn, f *flow) {
	f.heldBy, f.bypassHeldBy = stats.NoLimit, stats.NoLimit
	for f.heldBy == stats.NoLimit && f.queue.count() > 0 {
		f.heldBy = s.release(t, f, f.queue.head())
	}
	for f.bypassHeldBy == stats.NoLimit && f.queue.unacked.count > 0 && s.bypassing(f) {
		f.bypassHeldBy = s.release(t, f, f.queue.unacked.first)
	}
}

// release sends a held message, or returns what it still waits for.
func (s *Session) release(t *turn.Turn, f *flow, m *held) stats.Limit {
	if m.expires != 0 && m.expires <= t.Now {
		m.fate, m.drop, m.expires = skip, stats.Expired, 0
	}
	if m.fate == resend && m.qos == 2 {
		// Once its original is released, the receiver would take the copy for a new message.
		if fl := f.flights.find(m.id); fl == nil || !fl.repeatedBy(&m.identity) {
			f.queue.pop(m)
			s.stripped(f)
			return stats.NoLimit
		}
	}
	limit := s.clear(t, f, &m.message, len(m.packet))
	if limit == stats.Identifier && s.peers[f.from()].gone && s.neverFinishes(f, m.id) {
		f.queue.pop(m)
		s.counters.Flows[f.to].Dropped[stats.Unflushed].Add(1)
		return stats.NoLimit
	}
	if limit == stats.NoLimit {
		f.queue.pop(m)
		s.counters.Flows[f.to].HoldTime.Add(t.Now-m.arrived, 1)
		s.budget.progressed()
		s.depart(t, f, &m.message, nil, m.packet)
	}
	return limit
}

// neverFinishes reports whether an identifier waits for the PUBREL of a sender that is gone.
// The receiver would take a new message with it for a copy of the old.
func (s *Session) neverFinishes(f *flow, id uint16) bool {
	fl := f.flights.find(id)
	return fl.answered && !fl.released
}

// abandon forgets everything on its way to a receiver that will take no more. None of it was acknowledged.
func (s *Session) abandon(f *flow) {
	if n := f.queue.count(); n > 0 {
		s.counters.Flows[f.to].Dropped[stats.Unflushed].Add(int64(n))
	}
	*f = flow{to: f.to, limits: f.limits, tally: f.tally}
	if f.to == broker && s.shared != nil {
		s.shared.Close()
		s.shared = nil
	}
}

// memory is what the flow's messages and tables cost.
func (f *flow) memory() int {
	return f.queue.memory() + f.flights.memory() + f.requests.memory
}

// tidy gives up the tables of a flow that has gone quiet.
func (f *flow) tidy() {
	f.flights, f.queue, f.recent, f.writing = flights{}, queue{}, nil, nil
	for key := range f.requests.pending {
		f.requests.forgetRefusal(key.id)
	}
}

// tidyAt is when the flow will have been quiet for long enough, or zero.
func (f *flow) tidyAt() time.Duration {
	if f.flights.slots == nil || f.flights.count > 0 || f.queue.count() > 0 {
		return 0
	}
	return f.active + crossingTime + time.Second
}
