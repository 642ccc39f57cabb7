package shield

import (
	"context"
	"time"

	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

const (
	// queueSlack keeps a client whose turn comes just at connect_wait from being refused for a late timer.
	queueSlack = 250 * time.Millisecond
	// newClientTime is how long after its CONNACK a client's SUBSCRIBEs count as part of connecting.
	newClientTime = 2 * time.Second
)

// Seat is one client's way in: its turn in the queue of connects, and its places under the connection caps.
// Its methods are called one at a time.
type Seat struct {
	shield   *Shield
	upstream *upstream
	account  *account
	inherits *account
	slot     *connectSlot  // while the broker owes it a CONNACK, or the SUBACKs of a new client
	newUntil time.Duration // until when it is a new client
	limiter  *Limiter      // nil until the broker has accepted the client
	observe  bool
	closed   bool
}

func (st *Seat) isAccepted() bool { return st.limiter != nil }

// Limiter is that of the client's messages, or nil until the broker has accepted it.
func (st *Seat) Limiter() *Limiter { return st.limiter }

// Places are those of a connection that a new one is about to take over from, and so need not be free.
type Places struct {
	upstream bool
	account  *account
}

// Places returns the connection's place in its quota and, with upstream, that under the upstream's cap.
func (st *Seat) Places(upstream bool) Places {
	if st == nil || !st.isAccepted() || st.closed {
		return Places{}
	}
	return Places{upstream, st.account}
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
// which may take until connect_wait. Without a seat, the refusal says why.
func (s *Shield) Admit(ctx context.Context, a Applicant) (*Seat, Refusal) {
	s.mu.Lock()
	u := s.upstreams[a.Upstream]
	maxWait := u.cfg.ConnectWait
	s.mu.Unlock()
	seat := &Seat{shield: s, upstream: u, observe: a.Policy.Mode == policy.Observe, inherits: a.Inherits.account}

	u.connections.expect(ctx)
	placed := seat.takePlace(u.connections, a.Inherits.upstream, limit.MaxConnections, a.Counters)
	u.connections.cancelExpected()
	if !placed {
		return nil, Refusal{Reason: reason.MaxConnections}
	}
	began := time.Now()
	refusal := seat.waitForRate(ctx, maxWait, a.Counters)
	if refusal.Reason == reason.None {
		refusal = seat.waitForSlot(ctx, maxWait-time.Since(began), a.Counters)
	}
	if refusal.Reason != reason.None {
		seat.Close()
		return nil, refusal
	}
	seat.account = s.account(a.Client, a.Policy)
	if seat.account != nil {
		seat.account.connections.expect(ctx)
	}
	return seat, Refusal{}
}

// takePlace counts the client under a connection cap, and reports whether it may go on.
func (st *Seat) takePlace(l *connLimit, inherited bool, met limit.Limit, counters *stats.Counters) bool {
	free := l.take(st.observe || inherited)
	free = free || inherited
	if !free && st.observe {
		counters.Observed[met].Add(1)
	}
	return free || st.observe
}

// waitForRate takes the client through connects_per_second.
func (st *Seat) waitForRate(ctx context.Context, maxWait time.Duration, counters *stats.Counters) Refusal {
	rate := st.upstream.connectRate
	if !rate.limited.Load() {
		return Refusal{}
	}
	tooLong := Refusal{reason.ConnectRate, "connects_per_second would keep it waiting for more than connect_wait"}
	now := st.shield.fleet.now()
	paid := rate.payNow(now, 0)
	switch {
	case paid:
		return Refusal{}
	case st.observe:
		rate.countUnpaid(now, 0)
		counters.Observed[limit.ConnectRate].Add(1)
		return Refusal{}
	case rate.expectedWait() > maxWait:
		return tooLong
	}
	served := make(chan struct{})
	t := &payment{waiter: credit.Waiter{Wake: func() { close(served) }}}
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
func (st *Seat) waitForSlot(ctx context.Context, maxWait time.Duration, counters *stats.Counters) Refusal {
	if st.observe {
		slot, hadRoom := st.upstream.connecting.enterAnyway(true)
		st.slot = slot
		if !hadRoom {
			counters.Observed[limit.MaxConnecting].Add(1)
		}
		return Refusal{}
	}
	st.slot = st.upstream.connecting.enter(ctx, maxWait)
	switch {
	case st.slot != nil:
		return Refusal{}
	case ctx.Err() != nil:
		return Refusal{Reason: reason.ClientClosed}
	}
	return Refusal{reason.ConnectRate, "after connect_wait the broker still had max_connecting CONNECTs to answer"}
}

// ConnectAnswered follows an answer to the CONNECT that is not an acceptance: a refusal, or a challenge that it is the client's turn to meet.
func (st *Seat) ConnectAnswered() { st.leaveSlot(true) }

// leaveSlot ends the wait for the broker's CONNACK, or for a new client's SUBACKs.
func (st *Seat) leaveSlot(answered bool) {
	if st.slot != nil {
		st.upstream.connecting.leave(st.slot, answered)
		st.slot = nil
	}
}

// Bypassed says that the connection's broker has stalled, and that new clients go to another address. It gives up its
// place under max_connecting, which those clients need. Its wait is no sample, as it says nothing of their broker.
func (st *Seat) Bypassed() { st.leaveSlot(false) }

// settleSubscribes counts a new client as still connecting while its SUBSCRIBEs await the broker.
func (st *Seat) settleSubscribes(now time.Duration, awaitsSuback bool) {
	if st.newUntil == 0 {
		st.newUntil = now + newClientTime
	}
	switch {
	case awaitsSuback && st.slot == nil && now < st.newUntil:
		st.slot, _ = st.upstream.connecting.enterAnyway(false)
	case !awaitsSuback:
		st.leaveSlot(true)
	}
}

// Accept charges the client, now that the broker at address has accepted it. It returns the limiter of its messages,
// and fails if the client's quota has no place.
// core is the number of the connection's event loop. wake, which must not block, gives the connection an event.
func (st *Seat) Accept(address string, weight, core int, counters *stats.Counters, wake func()) (*Limiter, bool) {
	st.upstream.connecting.accepted()
	st.leaveSlot(true)
	if a := st.account; a != nil {
		placed := st.takePlace(a.connections, a == st.inherits, limit.QuotaConnections, counters)
		if !placed {
			return nil, false
		}
		a.connections.cancelExpected()
		a.rate.open()
	}
	st.shield.mu.Lock()
	w := st.upstream.windows[address]
	st.shield.mu.Unlock()
	st.limiter = &Limiter{seat: st, window: w, publisher: st.upstream.subscribers.NewPublisher(core, wake)}
	st.limiter.configure(weight, st.observe, st.rates())
	return st.limiter, true
}

// SetPolicy applies a reload. A connection that is in stays in, whatever its new quota.
func (st *Seat) SetPolicy(client policy.Client, next *policy.Policy) {
	if st.closed {
		return
	}
	st.observe = next.Mode == policy.Observe
	st.moveTo(st.shield.account(client, next))
	if st.isAccepted() {
		st.limiter.configure(next.Weight, st.observe, st.rates())
	}
}

// moveTo charges the client to an account, which may be nil or its present one.
func (st *Seat) moveTo(a *account) {
	if a == st.account {
		st.shield.unrefAccount(a)
		return
	}
	st.leaveAccount()
	st.account = a
	if a != nil {
		a.connections.join(st.isAccepted())
		if st.isAccepted() {
			a.rate.open()
		}
	}
}

// rates returns the buckets that the client's messages are paid from.
func (st *Seat) rates() (all rates) {
	all[upstreamRate] = st.upstream.rate
	if st.account != nil {
		all[quotaRate] = st.account.rate
	}
	return all
}

func (st *Seat) leaveAccount() {
	switch a := st.account; {
	case a == nil:
	case st.isAccepted():
		a.connections.leave()
	default:
		a.connections.cancelExpected()
	}
	st.shield.unrefAccount(st.account)
}

// Close gives back all that the connection holds. It may be called again.
func (st *Seat) Close() {
	if st.closed {
		return
	}
	st.closed = true
	st.leaveSlot(false)
	if st.isAccepted() {
		st.limiter.release()
	}
	st.leaveAccount()
	st.upstream.connections.leave()
}
