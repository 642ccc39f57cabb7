package shield

import (
	"cmp"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/backpressure"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/lag"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

// Limiter takes the messages of one accepted connection through the shared limits. Its methods are called one at a time.
type Limiter struct {
	seat      *Seat
	rates     rates
	window    *window
	share     *windowShare // nil until its first QoS 1 or 2 message
	publisher backpressure.Publisher
	// payments are by whether the message takes credit, as QoS 0 may overtake, and then by rate.
	payments *[2][len(rates{})]payment
	weight   int32
	observe  bool
}

// rates are a connection's buckets, in the order in which a message pays. The quota's is nil without one.
type rates [2]*bucket

const (
	quotaRate = iota
	upstreamRate
)

var rateLimits = [len(rates{})]limit.Limit{quotaRate: limit.QuotaRate, upstreamRate: limit.UpstreamRate}

// configure applies the connection's policy.
func (l *Limiter) configure(weight int, observe bool, next rates) {
	if observe || next != l.rates {
		l.resetPayments()
	}
	l.rates = next
	l.observe = observe
	l.weight = int32(weight)
	l.publisher.SetWeight(weight)
}

// Take charges a message for the broker, or returns the limit that it must wait for.
// In observe mode the message goes either way, and the limit is the first that it met.
//
// The order matters. The rates come first, so that a client over its quota sits on no credit. The shared window
// comes last, so that a message which waits for a slow subscriber holds up no other topic.
func (l *Limiter) Take(now time.Duration, r credit.Request, m backpressure.Message) limit.Limit {
	if l.observe {
		return l.takeObserved(now, r, &m)
	}
	var paid [2]*payment
	for i, b := range l.rates {
		if b == nil || !b.limited.Load() {
			continue
		}
		paid[i] = l.payment(r.Acked, i)
		ok := b.pay(now, paid[i], r, int(l.weight))
		if !ok {
			return rateLimits[i]
		}
	}
	met := l.publisher.Send(now, r, &m, func() limit.Limit {
		if r.Acked && !l.windowShare().take(now, r, int(l.weight)) {
			return limit.SharedWindow
		}
		return limit.None
	})
	if met != limit.None {
		return met
	}
	for i, t := range paid {
		if t != nil {
			l.rates[i].reset(t)
		}
	}
	return limit.None
}

// PassesQoS0 reports whether Take would do nothing for any QoS 0 message.
func (l *Limiter) PassesQoS0() bool {
	for _, b := range l.rates {
		if b != nil && b.limited.Load() {
			return false
		}
	}
	return !l.publisher.MayMatch()
}

func (l *Limiter) windowShare() *windowShare {
	if l.share == nil {
		l.share = &windowShare{window: l.window, waiter: credit.Waiter{Wake: l.publisher.Waker()}}
	}
	return l.share
}

func (l *Limiter) takeObserved(now time.Duration, r credit.Request, m *backpressure.Message) (met limit.Limit) {
	for i, b := range l.rates {
		if b == nil || !b.limited.Load() {
			continue
		}
		paid := false
		if met == limit.None { // or else it would not have got this far
			paid = b.payNow(now, r.Size)
		}
		if !paid {
			met = cmp.Or(met, rateLimits[i])
			b.countUnpaid(now, r.Size)
		}
	}
	withinLag := l.publisher.Observe(now, r, m)
	if !withinLag {
		met = cmp.Or(met, limit.Backpressure)
	}
	if r.Acked {
		free := l.windowShare().observe(now, r)
		if !free {
			met = cmp.Or(met, limit.SharedWindow)
		}
	}
	return met
}

func (l *Limiter) payment(acked bool, bucket int) *payment {
	if l.payments == nil {
		t := payment{waiter: credit.Waiter{Wake: l.publisher.Waker()}}
		l.payments = &[2][2]payment{{t, t}, {t, t}}
	}
	if acked {
		return &l.payments[1][bucket]
	}
	return &l.payments[0][bucket]
}

func (l *Limiter) resetPayments() {
	for i, b := range l.rates {
		if b != nil && l.payments != nil {
			b.reset(&l.payments[0][i])
			b.reset(&l.payments[1][i])
		}
	}
}

// Answered gives the window the time that the broker took to answer a message of some size.
func (l *Limiter) Answered(now, ackTime time.Duration, size int) {
	l.share.answered(now, ackTime, size)
}

// EndBooking frees the shared credit of a message of some size.
func (l *Limiter) EndBooking(size int) { l.share.endBooking(size) }

// Concluded says how the exchange of a QoS 1 or 2 message with the broker has ended.
func (l *Limiter) Concluded(now time.Duration, id uint16, outcome lag.Outcome) {
	l.publisher.Answered(now, id, outcome)
}

// Rest frees what a connection that has gone quiet keeps for its traffic.
func (l *Limiter) Rest() { l.publisher.Rest() }

// Settle ends an event, and returns when it must be called again at the latest, or zero.
func (l *Limiter) Settle(now time.Duration, f limit.FlowState) time.Duration {
	l.seat.settleSubscribes(now, f.AwaitsSuback)
	retryAt := l.publisher.Settle(now, f)
	if l.share == nil {
		return retryAt
	}
	checkAt := l.share.settle(now, f.HeldBy == limit.SharedWindow, f.BrokerRead)
	return turn.Earlier(retryAt, checkAt)
}

// Publisher is the connection's part in backpressure, through which it becomes a subscriber too.
func (l *Limiter) Publisher() *backpressure.Publisher { return &l.publisher }

// WaitsFor names the subscriber that the connection's next message waits for, if there is one.
func (l *Limiter) WaitsFor() string { return l.publisher.WaitsFor() }

// Close gives back all that the connection holds, its seat included. It may be called again.
func (l *Limiter) Close() { l.seat.Close() }

// release is the limiter's part of that.
func (l *Limiter) release() {
	l.publisher.Close()
	if l.share != nil {
		l.share.close()
	}
	l.resetPayments()
}
