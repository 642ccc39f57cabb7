package flow

import (
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow/requests"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/backpressure"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
)

// Subscriber is a protected client's lag. The methods are those of backpressure.Subscriber, which says what each means.
type Subscriber interface {
	Configure(settings backpressure.Settings)
	Subscribed(filter string)
	Unsubscribed(filter string)

	Arrived(topic []byte, size int) backpressure.Token
	Dropped(token backpressure.Token, size int)
	Written(token backpressure.Token, size int, endOffset int64)
	Acknowledged(now time.Duration, token backpressure.Token, size int)

	PingAt() time.Duration
	Pinged(number int64)
	Settle(now time.Duration, p backpressure.Progress) time.Duration

	Active() bool
	Lag() credit.Amount
	Memory() int
	Close()
}

// protection is what a session keeps for a client whose policy has a backpressure block.
// It tells the client's lag what becomes of each delivery. It is nil for any other client.
type protection struct {
	Subscriber
	written  int64         // bytes of output for the client, from earlier events
	deadline time.Duration // what Settle asked for
	// awaitsPublishers says that a drain keeps the client, as messages for it are still being sent.
	awaitsPublishers bool
}

// Protected reports whether publishers wait for the receiver.
func (f *Flow) Protected() bool { return f.protection() != nil }

// Protect has publishers wait for the receiver.
func (f *Flow) Protect(s Subscriber) {
	o := f.copyOptions()
	o.protection = &protection{Subscriber: s, written: int64(f.receiver.Unsent())}
	f.setOptions(o)
}

// ConfigureProtection gives a protected receiver's lag the settings in force.
func (f *Flow) ConfigureProtection() {
	f.protection().Configure(backpressure.Settings{Policy: f.env.Policy, Counters: f.env.Counters})
}

// EndProtection frees the publishers that wait for the client.
func (f *Flow) EndProtection() {
	if !f.Protected() {
		return
	}
	f.protection().Close()
	o := f.copyOptions()
	o.protection = nil
	f.setOptions(o)
	if f.isIdle() {
		return
	}
	// Their tokens would mean something else to a protection that a later reload starts.
	for fl := range f.flights.Slots() {
		fl.Lag = 0
	}
	for m := range f.queue.all() {
		m.Lag = 0
	}
}

// FollowSubscriptions protects the filters that the broker has granted, or has ended.
// codes has one code for each filter of the request.
func (f *Flow) FollowSubscriptions(r *requests.Request, answer codec.Type, codes []byte) {
	p := f.protection()
	if p == nil {
		return
	}
	for i, filter := range r.Filters {
		failed := i < len(codes) && codes[i] >= peer.CodeFailure
		switch {
		case failed:
		case answer == codec.UNSUBACK:
			p.Unsubscribed(filter)
		case i < len(codes):
			p.Subscribed(filter)
		}
	}
}

// SettleProtection ends an event for a protected receiver's lag. halfRead says that a packet of the sender's is not whole yet.
func (f *Flow) SettleProtection(now time.Duration, pingsAnswered int64, halfRead bool) {
	p := f.protection()
	inSluice := f.HoldsAny() || f.receiver.Unsent() > 0
	onItsWay := halfRead || f.arriving != nil || f.sender.Paused()
	p.deadline = p.Settle(now, backpressure.Progress{
		Written:       p.written - int64(f.receiver.Unsent()),
		PingsAnswered: pingsAnswered,
		Busy:          inSluice || onItsWay || f.HasFlights(),
	})
	if p.awaitsPublishers && !p.Active() {
		p.deadline = turn.AtOnce(now)
	}
}

// ProofPingAt is when a protected receiver's lag wants the broker pinged, or zero.
func (f *Flow) ProofPingAt() time.Duration { return f.protection().PingAt() }

// NotePing tells a protected receiver's lag how many pings the broker has been sent.
func (f *Flow) NotePing(sent int64) {
	if p := f.protection(); p != nil {
		p.Pinged(sent)
	}
}

// AwaitPublishers has a drain keep a protected receiver while messages for it are still being sent.
// Were it to go first, its publishers would flush into a broker that acknowledges and drops.
func (f *Flow) AwaitPublishers() {
	if p := f.protection(); p != nil {
		p.awaitsPublishers = p.Active()
	}
}

// DelaysDrain reports whether AwaitPublishers has found any to wait for.
func (f *Flow) DelaysDrain() bool { return f.Protected() && f.protection().awaitsPublishers }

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
