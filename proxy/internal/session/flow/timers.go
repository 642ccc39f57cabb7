package flow

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

// Deadline is the flow's earliest timer, or zero. ShrinkAt is not among them.
func (f *Flow) Deadline(now time.Duration) time.Duration {
	if f.isIdle() {
		return 0
	}
	waitsForSocket := len(f.writing) > 0 || f.waitsFor(limit.SlowReader)
	if f.outgoing != nil {
		waitsForSocket = len(f.writing) > 0 || len(f.outgoing.chunks) > 0
	}
	if waitsForSocket && f.receiver.Unsent() == 0 {
		return turn.AtOnce(now)
	}
	first := turn.Earlier(f.AckDueAt(), f.bookingDueAt)
	first = turn.Earlier(first, f.streamBookingDueAt())
	first = turn.Earlier(first, f.writeOffAt)
	first = turn.Earlier(first, f.windowFullAt)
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

// Expire acts on the timers that have come, but for AckDueAt, which ends the connection.
func (f *Flow) Expire(t *turn.Turn) {
	if f.isIdle() {
		return
	}
	due := func(at time.Duration) bool { return at != 0 && at <= t.Now }
	if len(f.writing) > 0 && t.Unsent[f.to] == 0 {
		f.acknowledgeWritten(t)
	}
	if due(f.bookingDueAt) {
		f.expireBookings(t.Now)
	}
	if due(f.streamBookingDueAt()) {
		f.endStreamBooking()
	}
	if due(f.writeOffAt) {
		f.writeOffPassedOver(t)
	}
	if due(f.windowFullAt) {
		f.onWindowFull()
	}
}

// AckDueAt is when the receiver will have left a message unanswered for too long, or zero.
func (f *Flow) AckDueAt() time.Duration {
	since := f.owedSince()
	if since == 0 {
		return 0
	}
	timeout := f.env.Upstream.AckTimeout
	if f.to == client {
		timeout = f.limits.AckTimeout
	}
	alreadyObserved := f.ackTimeoutObserved && f.env.Observing()
	if timeout == 0 || alreadyObserved {
		return 0
	}
	return since + timeout
}

// owedSince is when the receiver began to owe its most overdue answer, or zero.
// An answer that sluice is not reading is not the receiver's fault, so that time does not count.
func (f *Flow) owedSince() time.Duration {
	if !f.AwaitsAck() || f.receiver.Paused() {
		return 0
	}
	return max(f.flights.Oldest().Since, f.receiver.ResumedAt())
}

// ObserveAckTimeout counts an ack timeout in observe mode, after which AckDueAt is never.
func (f *Flow) ObserveAckTimeout() {
	f.env.Observe(limit.AckTimeout)
	f.ackTimeoutObserved = true
}
