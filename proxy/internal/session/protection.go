package session

import (
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/backpressure"
)

// protection is what a session keeps for a client whose policy has a backpressure block.
// It tells the client's lag what becomes of each delivery. It is nil for any other client.
type protection struct {
	Subscriber
	written  int64         // bytes of output for the client, from earlier events
	deadline time.Duration // what Settle asked for
	// awaitsPublishers says that a drain keeps the client, as messages for it are still being sent.
	awaitsPublishers bool
}

// applyBackpressure starts, changes or ends the client's protection, as its policy says.
func (s *Session) applyBackpressure(isReload bool) {
	f := &s.flows[client]
	if s.policy.Backpressure == nil || !f.accepting() || f.sender.readClosed {
		f.endProtection()
		return
	}
	if f.protection == nil {
		f.protection = &protection{Subscriber: s.host.Protect(isReload), written: int64(f.receiver.unsent)}
		f.protection.Pinged(s.pings.sent)
	}
	f.protection.Configure(backpressure.Settings{Policy: s.policy, Counters: s.counters})
}

// endProtection frees the publishers that wait for the client.
func (f *flow) endProtection() {
	if f.protection == nil {
		return
	}
	f.protection.Close()
	f.protection = nil
	// Their tokens would mean something else to a protection that a later reload starts.
	for i := range f.flights.slots {
		f.flights.slots[i].lag = 0
	}
	for m := range f.queue.all() {
		m.lag = 0
	}
}

// followSubscriptions protects the filters that the broker has granted, or has ended.
// codes has one code for each filter of the request.
func (p *protection) followSubscriptions(r *request, answer codec.Type, codes []byte) {
	for i, filter := range r.filters {
		failed := i < len(codes) && codes[i] >= codeFailure
		switch {
		case failed:
		case answer == codec.UNSUBACK:
			p.Unsubscribed(filter)
		case i < len(codes):
			p.Subscribed(filter)
		}
	}
}

// settleProtection ends an event for the client's lag.
func (s *Session) settleProtection(now time.Duration) {
	f := &s.flows[client]
	p := f.protection
	if p == nil {
		return
	}
	inSluice := f.holdsAny() || f.receiver.unsent > 0
	onItsWay := f.sender.partial != nil || f.sender.arriving != nil || f.sender.paused
	p.deadline = p.Settle(now, backpressure.Progress{
		Written:       p.written - int64(f.receiver.unsent),
		PingsAnswered: s.pings.answered,
		Busy:          inSluice || onItsWay || f.flights.count > 0,
	})
	if p.awaitsPublishers && !p.Active() {
		p.deadline = atOnce(now)
	}
}

// proofPingAt is when the client's lag wants the broker pinged, or zero.
func (s *Session) proofPingAt() time.Duration {
	p := s.flows[client].protection
	if p == nil || s.peers[broker].writeClosed || !s.pings.hasRoom() {
		return 0
	}
	return p.PingAt()
}

func (p *protection) delaysDrain() bool { return p != nil && p.awaitsPublishers }

func (p *protection) dueAt() time.Duration {
	if p == nil {
		return 0
	}
	return p.deadline
}

func (p *protection) memory() int {
	if p == nil {
		return 0
	}
	return p.Memory()
}
