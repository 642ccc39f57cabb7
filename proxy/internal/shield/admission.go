package shield

import (
	"cmp"
	"context"
	"time"

	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/limit"
	"github.com/mqtt-sluice/sluice/proxy/internal/reason"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

// queueSlack keeps a client whose turn comes just at connect_wait from being refused for a late timer.
const queueSlack = 250 * time.Millisecond

// Admission is one connection's part in the shared limits. Its methods are called one at a time.
type Admission struct {
	shield   *Shield
	upstream *upstream
	account  *account
	inherits *account
	share    windowShare
	// tickets are by whether the message takes credit, as QoS 0 may overtake, and then by bucket.
	tickets  *[2][2]ticket
	observe  bool
	accepted bool
	closed   bool
}

// Places are those of a connection that a new one is about to take over from, and so need not be free.
type Places struct {
	upstream bool
	account  *account
}

// Places returns the connection's place in its quota and, with upstream, that under the upstream's cap.
func (ad *Admission) Places(upstream bool) Places {
	if ad == nil || !ad.accepted || ad.closed {
		return Places{}
	}
	return Places{upstream, ad.account}
}

// Applicant is a client that is to be dialled for.
type Applicant struct {
	Upstream string
	Client   policy.Client
	Policy   *policy.Policy
	Counters *stats.Counters // for what observe mode lets through
	Inherits Places
}

// Admit takes a client through its upstream's connection cap and connect rate, which may take until connect_wait.
// Without an admission, the reason says why.
func (s *Shield) Admit(ctx context.Context, a Applicant) (*Admission, reason.Reason) {
	s.mu.Lock()
	u := s.upstreams[a.Upstream]
	maxWait := u.cfg.ConnectWait
	s.mu.Unlock()
	admission := &Admission{shield: s, upstream: u, observe: a.Policy.Mode == policy.Observe, inherits: a.Inherits.account}

	u.connections.expect(ctx)
	placed := admission.takePlace(u.connections, a.Inherits.upstream, limit.MaxConnections, a.Counters)
	u.connections.cancelExpected()
	if !placed {
		return nil, reason.MaxConnections
	}
	if refusal := admission.queue(ctx, maxWait, a.Counters); refusal != reason.None {
		admission.Close()
		return nil, refusal
	}
	admission.account = s.account(a.Client, a.Policy)
	if admission.account != nil {
		admission.account.connections.expect(ctx)
	}
	return admission, reason.None
}

// takePlace counts the client under a connection cap, and reports whether it may go on.
func (ad *Admission) takePlace(l *connLimit, inherited bool, met limit.Limit, counters *stats.Counters) bool {
	free := l.take(ad.observe || inherited)
	free = free || inherited
	if !free && ad.observe {
		counters.Observed[met].Add(1)
	}
	return free || ad.observe
}

func (ad *Admission) queue(ctx context.Context, maxWait time.Duration, counters *stats.Counters) reason.Reason {
	rate := ad.upstream.connectRate
	if !rate.limited.Load() {
		return reason.None
	}
	now := ad.shield.fleet.now()
	paid := rate.pay(now, nil, 0)
	switch {
	case paid:
		return reason.None
	case ad.observe:
		counters.Observed[limit.ConnectRate].Add(1)
		return reason.None
	case rate.expectedWait() > maxWait:
		return reason.ConnectRate
	}
	served := make(chan struct{})
	t := &ticket{wake: func() { close(served) }}
	defer rate.reset(t)
	paid = rate.pay(now, t, 0)
	if paid {
		return reason.None
	}
	select {
	case <-served:
		return reason.None
	case <-time.After(maxWait + queueSlack):
		return reason.ConnectRate
	case <-ctx.Done():
		return reason.ClientClosed
	}
}

// Accept charges the client, now that the broker at address has accepted it. It fails if the client's quota
// has no place. wake, which must not block, is called when a held message should be tried again.
func (ad *Admission) Accept(address string, weight int, counters *stats.Counters, wake func()) bool {
	if a := ad.account; a != nil {
		placed := ad.takePlace(a.connections, a == ad.inherits, limit.QuotaConnections, counters)
		if !placed {
			return false
		}
		a.connections.cancelExpected()
		a.rate.open()
	}
	ad.shield.mu.Lock()
	ad.share.window = ad.upstream.windows[address]
	ad.shield.mu.Unlock()
	ad.share.member.Weight = int32(weight)
	ad.share.member.Wake = wake
	ad.accepted = true
	return true
}

// SetPolicy applies a reload. A connection that is in stays in, whatever its new quota.
func (ad *Admission) SetPolicy(client policy.Client, next *policy.Policy) {
	if ad.closed {
		return
	}
	ad.observe = next.Mode == policy.Observe
	if ad.observe {
		ad.resetTickets()
	}
	if ad.accepted {
		ad.share.setWeight(next.Weight)
	}
	a := ad.shield.account(client, next)
	if a == ad.account {
		ad.shield.unrefAccount(a)
		return
	}
	ad.leaveAccount()
	ad.account = a
	if a != nil {
		a.connections.join(ad.accepted)
		if ad.accepted {
			a.rate.open()
		}
	}
}

func (ad *Admission) leaveAccount() {
	ad.resetTickets()
	switch a := ad.account; {
	case a == nil:
	case ad.accepted:
		a.connections.leave()
	default:
		a.connections.cancelExpected()
	}
	ad.shield.unrefAccount(ad.account)
}

func (ad *Admission) buckets() (all [2]*bucket) {
	all[1] = ad.upstream.rate
	if ad.account != nil {
		all[0] = ad.account.rate
	}
	return all
}

func (ad *Admission) resetTickets() {
	for i, b := range ad.buckets() {
		if b != nil && ad.tickets != nil {
			b.reset(&ad.tickets[0][i])
			b.reset(&ad.tickets[1][i])
		}
	}
}

// Take charges a message for the broker, or returns the limit that it must wait for. The rates come first,
// so that a client over its quota sits on no credit. In observe mode the message goes either way,
// and the limit is the first that it met.
func (ad *Admission) Take(now time.Duration, credit bool, size int) (met limit.Limit) {
	var paid [2]*ticket
	buckets := ad.buckets()
	for i, b := range buckets {
		if b == nil || !b.limited.Load() {
			continue
		}
		paid[i] = ad.ticket(credit, i)
		ok := b.pay(now, paid[i], size)
		if ok {
			continue
		}
		met = [2]limit.Limit{limit.QuotaRate, limit.UpstreamRate}[i]
		if !ad.observe {
			return met
		}
		break // it would have got no further
	}
	if credit {
		free := ad.share.take(now, ad.observe)
		if !free {
			return cmp.Or(met, limit.SharedWindow)
		}
	}
	for i, t := range paid {
		if t != nil {
			buckets[i].reset(t)
		}
	}
	return met
}

func (ad *Admission) ticket(credit bool, bucket int) *ticket {
	if ad.observe {
		return nil
	}
	if ad.tickets == nil {
		t := ticket{wake: ad.share.member.Wake}
		ad.tickets = &[2][2]ticket{{t, t}, {t, t}}
	}
	if credit {
		return &ad.tickets[1][bucket]
	}
	return &ad.tickets[0][bucket]
}

// Answered frees the credit of a message that the broker has answered. sample says that ackTime is the broker's alone.
func (ad *Admission) Answered(ackTime time.Duration, sample bool) { ad.share.answered(ackTime, sample) }

// Settle ends an event. heldBy is what the first held message waits for, and oldest is when the
// broker began to owe its most overdue answer, or zero.
func (ad *Admission) Settle(now time.Duration, heldBy limit.Limit, oldest time.Duration) {
	ad.share.settle(now, heldBy == limit.SharedWindow, oldest)
}

// Close gives back all that the connection holds. It may be called again.
func (ad *Admission) Close() {
	if ad.closed {
		return
	}
	ad.closed = true
	if ad.accepted {
		ad.share.close(ad.shield.fleet.now())
	}
	ad.leaveAccount()
	ad.upstream.connections.leave()
}
