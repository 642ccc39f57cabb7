package shield

import (
	"cmp"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/backpressure"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

// These methods of Admission are for the traffic of a client that the broker has accepted.

// newClientTime is how long after its CONNACK a client's SUBSCRIBEs count as part of connecting.
const newClientTime = 2 * time.Second

// Take charges a message for the broker, or returns the limit that it must wait for.
// In observe mode the message goes either way, and the limit is the first that it met.
//
// The order matters. The rates come first, so that a client over its quota sits on no credit. The shared window
// comes last, so that a message which waits for a slow subscriber holds up no other topic.
func (ad *Admission) Take(now time.Duration, r credit.Request) limit.Limit {
	if ad.observe {
		return ad.takeObserved(now, r)
	}
	var paid [2]*ticket
	buckets := ad.buckets()
	for i, b := range buckets {
		if b == nil || !b.limited.Load() {
			continue
		}
		paid[i] = ad.ticket(r.Acked, i)
		ok := b.pay(now, paid[i], r, ad.weight)
		if !ok {
			return bucketLimits[i]
		}
	}
	reserved := ad.publisher.Reserve(now, r)
	if !reserved {
		return limit.Backpressure
	}
	if r.Acked {
		taken := ad.windowShare().take(now, r, ad.weight)
		if !taken {
			return limit.SharedWindow
		}
	}
	ad.publisher.Sent(now, r)
	for i, t := range paid {
		if t != nil {
			buckets[i].reset(t)
		}
	}
	return limit.None
}

// PassesQoS0 reports whether Take would do nothing for any QoS 0 message.
func (ad *Admission) PassesQoS0() bool {
	for _, b := range ad.buckets() {
		if b != nil && b.limited.Load() {
			return false
		}
	}
	return !ad.publisher.MayMatch()
}

func (ad *Admission) windowShare() *windowShare {
	if ad.share == nil {
		ad.share = &windowShare{window: ad.window, waiter: credit.Waiter{Wake: ad.wake}}
	}
	return ad.share
}

// bucketLimits is in the order of Admission.buckets.
var bucketLimits = [2]limit.Limit{limit.QuotaRate, limit.UpstreamRate}

func (ad *Admission) takeObserved(now time.Duration, r credit.Request) (met limit.Limit) {
	for i, b := range ad.buckets() {
		if b == nil || !b.limited.Load() {
			continue
		}
		paid := false
		if met == limit.None { // or else it would not have got this far
			paid = b.payNow(now, r.Size)
		}
		if !paid {
			met = cmp.Or(met, bucketLimits[i])
			b.countUnpaid(now, r.Size)
		}
	}
	withinLag := ad.publisher.Observe(now, r)
	if !withinLag {
		met = cmp.Or(met, limit.Backpressure)
	}
	if r.Acked {
		free := ad.windowShare().observe(now, r)
		if !free {
			met = cmp.Or(met, limit.SharedWindow)
		}
	}
	return met
}

// buckets returns the rates of the quota, which may be nil, and of the upstream.
func (ad *Admission) buckets() (all [2]*bucket) {
	all[1] = ad.upstream.rate
	if ad.account != nil {
		all[0] = ad.account.rate
	}
	return all
}

func (ad *Admission) ticket(acked bool, bucket int) *ticket {
	if ad.tickets == nil {
		t := ticket{waiter: credit.Waiter{Wake: ad.wake}}
		ad.tickets = &[2][2]ticket{{t, t}, {t, t}}
	}
	if acked {
		return &ad.tickets[1][bucket]
	}
	return &ad.tickets[0][bucket]
}

func (ad *Admission) resetTickets() {
	for i, b := range ad.buckets() {
		if b != nil && ad.tickets != nil {
			b.reset(&ad.tickets[0][i])
			b.reset(&ad.tickets[1][i])
		}
	}
}

// Answered gives the window the time that the broker took to answer a message of some size.
func (ad *Admission) Answered(now, ackTime time.Duration, size int) {
	ad.share.answered(now, ackTime, size)
}

// EndLease frees the shared credit of a message of some size.
func (ad *Admission) EndLease(size int) { ad.share.endLease(size) }

// Settle ends an event, and returns when it must be called again at the latest, or zero.
func (ad *Admission) Settle(now time.Duration, f limit.FlowState) time.Duration {
	ad.settleSubscribes(now, f.AwaitsSuback)
	retryAt := ad.publisher.Settle(now, f)
	if ad.share == nil {
		return retryAt
	}
	checkAt := ad.share.settle(now, f.HeldBy == limit.SharedWindow, f.BrokerRead)
	return turn.Earlier(retryAt, checkAt)
}

// settleSubscribes counts a new client as still connecting while its SUBSCRIBEs await the broker.
func (ad *Admission) settleSubscribes(now time.Duration, awaitsSuback bool) {
	if ad.newUntil == 0 {
		ad.newUntil = now + newClientTime
	}
	switch {
	case awaitsSuback && ad.slot == nil && now < ad.newUntil:
		ad.slot, _ = ad.upstream.connecting.enterAnyway(false)
	case !awaitsSuback:
		ad.leaveSlot(true)
	}
}

// Protect makes the connection a subscriber that publishers wait for. The caller closes it.
func (ad *Admission) Protect(client backpressure.Client) *backpressure.Subscriber {
	return ad.publisher.Protect(client)
}

// WaitsFor names the subscriber that the connection's next message waits for, if there is one.
func (ad *Admission) WaitsFor() string { return ad.publisher.WaitsFor() }
