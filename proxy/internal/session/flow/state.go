package flow

import (
	"time"

	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

// Sender is the peer that the messages come from.
func (f *Flow) Sender() *peer.Peer { return f.sender }

// Receiver is the peer that they go to.
func (f *Flow) Receiver() *peer.Peer { return f.receiver }

// Accepting reports whether the receiver can still be sent anything.
func (f *Flow) Accepting() bool {
	if f.receiver.WriteClosed() || f.receiver.ReadClosed() {
		return false
	}
	return f.to == client || f.shared != nil
}

// ActiveAt is when a message last left or was answered.
func (f *Flow) ActiveAt() time.Duration { return f.activeAt }

// Held is the number of messages in the queue.
func (f *Flow) Held() int {
	if f.isIdle() {
		return 0
	}
	return f.queue.count()
}

// HoldsAny reports whether a message, or a part of one, has yet to be sent.
func (f *Flow) HoldsAny() bool { return !f.isIdle() && (f.queue.count() > 0 || f.outgoing != nil) }

// HoldsFrom reports whether a message is held that had arrived by some moment.
func (f *Flow) HoldsFrom(moment time.Duration) bool {
	return f.Held() > 0 && f.queue.head().arrived <= moment
}

// Flushed reports whether every message has been sent, and none waits for the socket to take it before it is acknowledged.
func (f *Flow) Flushed() bool { return f.isIdle() || (!f.HoldsAny() && len(f.writing) == 0) }

// HasFlights reports whether any packet identifier is in use.
func (f *Flow) HasFlights() bool { return !f.isIdle() && f.flights.Count() > 0 }

// Outstanding is the number of QoS 1 and 2 messages that count against the sender's Receive Maximum.
func (f *Flow) Outstanding() int {
	if f.isIdle() {
		return 0
	}
	return f.flights.Count() + f.queue.qos12.count
}

// HasUnfinished reports whether any QoS 1 or 2 message is held or in flight, or any message is half sent.
func (f *Flow) HasUnfinished() bool {
	if f.isIdle() {
		return false
	}
	inFlight := f.window.Used() > 0 || f.SenderOwes() || len(f.writing) > 0
	return inFlight || f.queue.qos12.count > 0 || f.outgoing != nil
}

// ReceiverOwes reports whether the receiver has a message or a request to answer.
func (f *Flow) ReceiverOwes() bool { return f.AwaitsAck() || f.AwaitsSuback() }

// AwaitsAck reports whether the receiver has a message to answer.
func (f *Flow) AwaitsAck() bool { return !f.isIdle() && f.flights.AnyOwed() }

// AwaitsSuback reports whether the receiver has a SUBSCRIBE, or a request like it, to answer.
func (f *Flow) AwaitsSuback() bool { return !f.isIdle() && f.requests.Owed() }

// SenderOwes reports whether the sender has a PUBREL to send.
func (f *Flow) SenderOwes() bool {
	return !f.isIdle() && (f.awaitingPubrel > 0 || f.awaitingPubrelLocal > 0)
}

// HeldBy is what the first held message waits for.
func (f *Flow) HeldBy() limit.Limit { return f.heldBy }

// waitsFor reports whether a limit holds the first message, or the QoS 0 message that could overtake it.
func (f *Flow) waitsFor(l limit.Limit) bool { return f.heldBy == l || f.qos0HeldBy == l }

// AwaitsSocket reports whether nothing but the receiver's socket holds the flow up.
func (f *Flow) AwaitsSocket() bool { return f.heldBy == limit.None || f.heldBy == limit.SlowReader }

// AwaitsOwnCredit reports whether the flow is held up by its own connection's exchanges.
func (f *Flow) AwaitsOwnCredit() bool {
	return f.heldBy == limit.Window || f.heldBy == limit.Identifier
}

// AwaitsOnlyPubrel reports whether the flow is held up by credit that only its sender's PUBRELs can return.
func (f *Flow) AwaitsOnlyPubrel() bool {
	return f.AwaitsOwnCredit() && f.SenderOwes() && !f.AwaitsAck()
}

// DropsQoS0 reports whether a QoS 0 message that finds the buffer full is dropped.
func (f *Flow) DropsQoS0() bool { return f.limits.QoS0 == policy.QoS0Drop && !f.env.Observing() }
