package session

import (
	"time"

	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
	"github.com/mqtt-sluice/sluice/quota"
)

// route is the part of a flow that stays the same for the life of the session.
type route struct {
	env              *environment
	sender, receiver *peer
	to               turn.Side // the receiver's
}

// flow is the messages that travel one way, and the acks that come back.
type flow struct {
	route
	*traffic
	limits      *policy.Direction
	rate        *quota.Rate
	shared      Shared           // towards the broker, from acceptance until the flow is abandoned
	aliases     *outboundAliases // towards a client that takes Topic Aliases
	protection  *protection      // towards a client that has backpressure
	activeAt    time.Duration    // when a message last left or was answered
	sharedDueAt time.Duration    // when the shared limits want an event
	tally       tally
	sampler     sampler
	window      quota.Window

	receiveMaximum       uint16
	receiveMaximumStated bool        // by a client, in its CONNECT
	notices              notices     // that the host has been given
	heldBy               limit.Limit // what the first held message waits for
	observedBy           limit.Limit // the limit that observedAt is about
	qos0HeldBy           limit.Limit // what QoS 0 waits for, where it may overtake
	ackTimeoutObserved   bool        // observe mode has counted it, and does so only once
}

func (f *flow) counters() *stats.Flow { return &f.env.counters.Flows[f.to] }

func (f *flow) countDropped(cause stats.Drop, n int) {
	f.counters().Dropped[cause].Add(int64(n))
	if cause == stats.Unflushed {
		f.tally.unflushed += n
	}
}

// applyLimits fits the flow to its part of the policy.
func (f *flow) applyLimits(now time.Duration, limits *policy.Direction) {
	f.limits = limits
	f.window.Resize(f.env.effectiveLimit(int(f.receiveMaximum), f.policyWindow()))
	r := limits.Rates
	switch {
	case r == policy.Rates{}:
		f.rate = nil
	case f.rate == nil:
		f.rate = quota.NewRate(r.MessagesPerSecond, r.Burst, r.BytesPerSecond)
	default:
		f.rate.Set(f.env.wall(now), r.MessagesPerSecond, r.Burst, r.BytesPerSecond)
	}
}

// accepting reports whether the receiver can still be sent anything.
func (f *flow) accepting() bool {
	if f.receiver.writeClosed || f.receiver.readClosed {
		return false
	}
	return f.to == client || f.shared != nil
}

// waitsFor reports whether a limit holds the first message, or the QoS 0 message that could overtake it.
func (f *flow) waitsFor(l limit.Limit) bool { return f.heldBy == l || f.qos0HeldBy == l }

func (f *flow) dropsQoS0() bool { return f.limits.QoS0 == policy.QoS0Drop && !f.env.observing() }

// holdsAny reports whether a message, or a part of one, has yet to be sent.
func (f *flow) holdsAny() bool { return f.queue.count() > 0 || f.outgoing != nil }

// receiverOwes reports whether the receiver has a message or a request to answer.
func (f *flow) receiverOwes() bool { return f.flights.oldest() != nil || f.requests.owed > 0 }

// senderOwes reports whether the sender has a PUBREL to send.
func (f *flow) senderOwes() bool { return f.awaitingPubrel > 0 || f.awaitingPubrelLocal > 0 }

// owedSince is when the receiver began to owe its most overdue answer, or zero.
// An answer that sluice is not reading is not the receiver's fault, so that time does not count.
func (f *flow) owedSince() time.Duration {
	oldest := f.flights.oldest()
	if oldest == nil || f.receiver.paused {
		return 0
	}
	return max(oldest.since, f.receiver.resumedAt)
}

// ackDueAt is when the receiver will have left a message unanswered for too long, or zero.
func (f *flow) ackDueAt() time.Duration {
	since := f.owedSince()
	if since == 0 {
		return 0
	}
	timeout := f.env.upstream.AckTimeout
	if f.to == client {
		timeout = f.limits.AckTimeout
	}
	alreadyObserved := f.ackTimeoutObserved && f.env.observing()
	if timeout == 0 || alreadyObserved {
		return 0
	}
	return since + timeout
}

// settleShared ends an event for the shared limits.
func (f *flow) settleShared(now time.Duration) {
	if f.shared == nil {
		return
	}
	first := f.queue.head()
	f.sharedDueAt = f.shared.Settle(now, limit.FlowState{
		HeldBy:       f.heldBy,
		FirstIsAcked: first != nil && first.sendQoS > 0 && !f.repeatsFlight(&first.message),
		QoS0HeldBy:   f.qos0HeldBy,
		BrokerRead:   !f.receiver.paused,
		AwaitsSuback: f.requests.owed > 0,
	})
}

// abandon forgets everything on its way to a receiver that will take no more. None of it was acknowledged.
func (f *flow) abandon() {
	if n := f.queue.count(); n > 0 {
		f.countDropped(stats.Unflushed, n)
	}
	if f.outgoing != nil {
		f.countDropped(stats.Unflushed, 1)
	}
	if f.shared != nil {
		f.shared.Close()
	}
	f.endProtection()
	f.discardTail(f.sender.arriving)
	*f = flow{route: f.route, traffic: &f.env.server.noTraffic, limits: f.limits, tally: f.tally}
}

// deadline is the flow's earliest timer, or zero.
func (f *flow) deadline(now time.Duration) time.Duration {
	waitsForSocket := len(f.writing) > 0 || f.waitsFor(limit.SlowReader)
	if f.outgoing != nil {
		waitsForSocket = len(f.writing) > 0 || len(f.outgoing.chunks) > 0
	}
	if waitsForSocket && f.receiver.unsent == 0 {
		return atOnce(now)
	}
	first := turn.Earlier(f.ackDueAt(), f.shrinkAt())
	first = turn.Earlier(first, f.leaseDueAt)
	first = turn.Earlier(first, f.streamLeaseDueAt())
	first = turn.Earlier(first, f.sharedDueAt)
	first = turn.Earlier(first, f.writeOffAt)
	first = turn.Earlier(first, f.windowFullAt)
	first = turn.Earlier(first, f.protection.dueAt())
	if f.waitsFor(limit.Rate) {
		first = turn.Earlier(first, f.retryAt)
	}
	if m := f.queue.head(); m != nil {
		first = turn.Earlier(first, m.expires)
		if f.heldBy == limit.Identifier {
			first = turn.Earlier(first, f.identifierDueAt(m))
		}
	}
	return first
}
