package shield

import (
	"context"
	"time"

	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/backpressure"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// queueSlack keeps a client whose turn comes just at connect_wait from being refused for a late timer.
const queueSlack = 250 * time.Millisecond

// Admission is one connection's part in the shared limits. Its methods are called one at a time.
type Admission struct {
	shield    *Shield
	upstream  *upstream
	account   *account
	inherits  *account
	window    *window
	share     *windowShare // nil until its first QoS 1 or 2 message
	wake      func()
	weight    int
	publisher backpressure.Publisher
	slot      *connectSlot  // while the broker owes it a CONNACK, or the SUBACKs of a new client
	newUntil  time.Duration // until when it is a new client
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

// Refusal is why a client was not admitted. The zero value is none.
type Refusal struct {
	Reason reason.Reason
	Detail string
}

// Admit takes a client through its upstream's connection cap, connect rate and limit on unanswered CONNECTs,
// which may take until connect_wait. Without an admission, the refusal says why.
func (s *Shield) Admit(ctx context.Context, a Applicant) (*Admission, Refusal) {
	s.mu.Lock()
	u := s.upstreams[a.Upstream]
	maxWait := u.cfg.ConnectWait
	s.mu.Unlock()
	admission := &Admission{shield: s, upstream: u, observe: a.Policy.Mode == policy.Observe, inherits: a.Inherits.account}

	u.connections.expect(ctx)
	placed := admission.takePlace(u.connections, a.Inherits.upstream, limit.MaxConnections, a.Counters)
	u.connections.cancelExpected()
	if !placed {
		return nil, Refusal{Reason: reason.MaxConnections}
	}
	began := time.Now()
	refusal := admission.waitForRate(ctx, maxWait, a.Counters)
	if refusal.Reason == reason.None {
		refusal = admission.waitForSlot(ctx, maxWait-time.Since(began), a.Counters)
	}
	if refusal.Reason != reason.None {
		admission.Close()
		return nil, refusal
	}
	admission.account = s.account(a.Client, a.Policy)
	if admission.account != nil {
		admission.account.connections.expect(ctx)
	}
	return admission, Refusal{}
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

// waitForRate takes the client through connects_per_second.
func (ad *Admission) waitForRate(ctx context.Context, maxWait time.Duration, counters *stats.Counters) Refusal {
	rate := ad.upstream.connectRate
	if !rate.limited.Load() {
		return Refusal{}
	}
	tooLong := Refusal{reason.ConnectRate, "connects_per_second would keep it waiting for more than connect_wait"}
	now := ad.shield.fleet.now()
	paid := rate.payNow(now, 0)
	switch {
	case paid:
		return Refusal{}
	case ad.observe:
		rate.countUnpaid(now, 0)
		counters.Observed[limit.ConnectRate].Add(1)
		return Refusal{}
	case rate.expectedWait() > maxWait:
		return tooLong
	}
	served := make(chan struct{})
	t := &ticket{waiter: credit.Waiter{Wake: func() { close(served) }}}
	defer rate.reset(t)
	paid = rate.pay(now, t, credit.Request{}, 1)
	if paid {
		return Refusal{}
	}
	select {
	case <-served:
		return Refusal{}
	case <-time.After(maxWait + queueSlack):
		return tooLong
	case <-ctx.Done():
		return Refusal{Reason: reason.ClientClosed}
	}
}

// waitForSlot takes the client through max_connecting.
func (ad *Admission) waitForSlot(ctx context.Context, maxWait time.Duration, counters *stats.Counters) Refusal {
	if ad.observe {
		slot, hadRoom := ad.upstream.connecting.enterAnyway(true)
		ad.slot = slot
		if !hadRoom {
			counters.Observed[limit.MaxConnecting].Add(1)
		}
		return Refusal{}
	}
	ad.slot = ad.upstream.connecting.enter(ctx, maxWait)
	switch {
	case ad.slot != nil:
		return Refusal{}
	case ctx.Err() != nil:
		return Refusal{Reason: reason.ClientClosed}
	}
	return Refusal{reason.ConnectRate, "after connect_wait the broker still had max_connecting CONNECTs to answer"}
}

// ConnectAnswered follows an answer to the CONNECT that is not an acceptance: a refusal, or a challenge that it is the client's turn to meet.
func (ad *Admission) ConnectAnswered() { ad.leaveSlot(true) }

// leaveSlot ends the wait for the broker's CONNACK, or for a new client's SUBACKs.
func (ad *Admission) leaveSlot(answered bool) {
	if ad.slot != nil {
		ad.upstream.connecting.leave(ad.slot, answered)
		ad.slot = nil
	}
}

// Accept charges the client, now that the broker at address has accepted it. It fails if the client's quota
// has no place. wake, which must not block, is called when a held message should be tried again.
func (ad *Admission) Accept(address string, weight int, counters *stats.Counters, wake func()) bool {
	ad.upstream.connecting.accepted()
	ad.leaveSlot(true)
	if a := ad.account; a != nil {
		placed := ad.takePlace(a.connections, a == ad.inherits, limit.QuotaConnections, counters)
		if !placed {
			return false
		}
		a.connections.cancelExpected()
		a.rate.open()
	}
	ad.shield.mu.Lock()
	ad.window = ad.upstream.windows[address]
	ad.shield.mu.Unlock()
	ad.wake = wake
	ad.publisher = ad.upstream.lags.NewPublisher(wake)
	ad.setWeight(weight)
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
	ad.setWeight(next.Weight)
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

func (ad *Admission) setWeight(weight int) {
	ad.weight = weight
	ad.publisher.SetWeight(weight)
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

// Close gives back all that the connection holds. It may be called again.
func (ad *Admission) Close() {
	if ad.closed {
		return
	}
	ad.closed = true
	ad.leaveSlot(false)
	if ad.accepted {
		ad.publisher.Settle(0, limit.FlowState{})
	}
	if ad.share != nil {
		ad.share.close()
	}
	ad.leaveAccount()
	ad.upstream.connections.leave()
}
