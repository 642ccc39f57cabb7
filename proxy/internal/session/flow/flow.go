package flow

import (
	"time"

	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/environment"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow/tally"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/notice"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/backpressure"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
	"github.com/mqtt-sluice/sluice/quota"
)

const (
	client = turn.Client
	broker = turn.Broker
)

// Flow is one direction of a connection.
type Flow struct {
	env              *environment.Environment
	sender, receiver *peer.Peer

	*traffic          // nil while the flow is idle
	options  *options // nil while it has none
	arriving *tail    // what the sender's next bytes belong to
	limits   *policy.Direction
	shared   Shared // towards the broker, from acceptance until the flow is abandoned
	// subscriber is towards a client that has subscribed, or has a backpressure block.
	subscriber *backpressure.Subscriber
	activeAt   time.Duration
	tally      tally.Tally
	sampler    tally.Sampler
	window     quota.Window

	unflushed            int32 // messages that were dropped as the connection ended
	receiveMaximum       uint16
	receiveMaximumStated bool
	to                   turn.Side  // the receiver's
	notices              notice.Set // that the host has been given
	heldBy               limit.Limit
	qos0HeldBy           limit.Limit // what QoS 0 waits for, where it may overtake
	ackTimeoutObserved   bool        // observe mode has counted it, and does so only once
	delaysDrain          bool        // a drain keeps the client, as messages for it are still being sent
}

// Terms are what the handshake has agreed with a flow's receiver.
type Terms struct {
	ReceiveMaximum       uint16
	ReceiveMaximumStated bool   // by a client, in its CONNECT
	AliasMaximum         uint16 // how many Topic Aliases it may be given
}

// New returns the idle flow towards a side.
func New(env *environment.Environment, to turn.Side) Flow {
	return Flow{env: env, sender: &env.Peers[to.Other()], receiver: &env.Peers[to], to: to}
}

// Open follows the CONNACK. shared is nil towards the client.
func (f *Flow) Open(terms Terms, shared Shared) {
	f.shared = shared
	f.receiveMaximum = terms.ReceiveMaximum
	f.receiveMaximumStated = terms.ReceiveMaximumStated
	if terms.AliasMaximum > 0 {
		o := f.copyOptions()
		o.aliases = &outboundAliases{maximum: terms.AliasMaximum}
		f.setOptions(o)
	}
}

// ApplyLimits fits the flow to its part of the policy.
func (f *Flow) ApplyLimits(now time.Duration, limits *policy.Direction) {
	f.limits = limits
	f.fitWindow()
	r := limits.Rates
	o := f.copyOptions()
	switch {
	case r == policy.Rates{}:
		o.rate = nil
	case o.rate == nil:
		o.rate = quota.NewRate(r.MessagesPerSecond, r.Burst, r.BytesPerSecond)
	default:
		o.rate.Set(f.env.Wall(now), r.MessagesPerSecond, r.Burst, r.BytesPerSecond)
	}
	f.setOptions(o)
}

// NoteUnsent takes over the driver's count of unsent bytes. A socket that has taken some has made progress.
func (f *Flow) NoteUnsent(t *turn.Turn) {
	unsent := t.Unsent[f.to]
	if unsent < f.receiver.Unsent() {
		f.activeAt = t.Now
	}
	f.receiver.NoteUnsent(unsent)
}

// SettleOutput ends an event's output to the receiver.
func (f *Flow) SettleOutput(t *turn.Turn) {
	f.receiver.SettleOutput(t)
	written := int64(len(t.Out[f.to]))
	if written == 0 {
		return
	}
	f.counters().Bytes.Add(written)
	if f.subscriber != nil {
		f.subscriber.Wrote(int(written))
	}
}

// Abandon forgets everything on its way to a receiver that will take no more. None of it was acknowledged.
func (f *Flow) Abandon(now time.Duration) {
	if n := f.Held(); n > 0 {
		f.CountUnflushed(n)
	}
	if f.isSendingTail() {
		f.CountUnflushed(1)
	}
	if f.shared != nil {
		f.shared.Close()
	}
	f.EndSubscriber(now)
	f.discardTail(f.arriving)

	fresh := New(f.env, f.to)
	fresh.arriving = f.arriving // the rest of it is still to be told from the packets behind it
	fresh.limits = f.limits
	fresh.tally = f.tally
	fresh.unflushed = f.unflushed
	fresh.SetTracer(f.tracer())
	*f = fresh
}

// Notify tells the host, unless it has been told before.
func (f *Flow) Notify(n notice.Notice) {
	if !f.notices.Has(n) {
		f.notices.Add(n)
		f.env.Host.Notice(n, f.to)
	}
}

// Notified reports whether the host has been told.
func (f *Flow) Notified(n notice.Notice) bool { return f.notices.Has(n) }
