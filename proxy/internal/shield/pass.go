package shield

import (
	"cmp"
	"context"
	"time"

	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/reason"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

// paceSlack keeps a client whose turn comes just at connect_wait from being refused for a late timer.
const paceSlack = 250 * time.Millisecond

// Pass is one connection's part in the shared limits. Its methods are called one at a time.
type Pass struct {
	shield   *Shield
	upstream *upstream
	account  *account
	inherits *account
	stake    stake
	// tickets are by whether the message takes credit, as QoS 0 may overtake, and then by bucket.
	tickets  *[2][2]ticket
	observe  bool
	accepted bool
	closed   bool
}

// Seats are those of a connection that a new one is about to take over from, and so need not be free.
type Seats struct {
	upstream bool
	account  *account
}

// Seats returns the connection's seat in its quota and, with upstream, that under the upstream's cap.
func (p *Pass) Seats(upstream bool) Seats {
	if p == nil || !p.accepted || p.closed {
		return Seats{}
	}
	return Seats{upstream, p.account}
}

// Applicant is a client that is to be dialled for.
type Applicant struct {
	Upstream string
	Client   policy.Client
	Policy   *policy.Policy
	Counters *stats.Counters // for what observe mode lets through
	Inherits Seats
}

// Admit takes a client through its upstream's connection cap and connect pace, which may take until connect_wait.
// Without a pass, the reason says why.
func (s *Shield) Admit(ctx context.Context, a Applicant) (*Pass, reason.Reason) {
	s.mu.Lock()
	u := s.upstreams[a.Upstream]
	patience := u.cfg.ConnectWait
	s.mu.Unlock()
	pass := &Pass{shield: s, upstream: u, observe: a.Policy.Mode == policy.Observe, inherits: a.Inherits.account}

	u.connections.expect(ctx)
	seated := pass.sit(u.connections, a.Inherits.upstream, stats.MaxConnections, a.Counters)
	if u.connections.forget(); !seated {
		return nil, reason.MaxConnections
	}
	if refusal := pass.queue(ctx, patience, a.Counters); refusal != reason.None {
		pass.Close()
		return nil, refusal
	}
	if pass.account = s.account(a.Client, a.Policy); pass.account != nil {
		pass.account.connections.expect(ctx)
	}
	return pass, reason.None
}

func (p *Pass) sit(s *seats, inherited bool, limit stats.Limit, counters *stats.Counters) bool {
	free := s.take(p.observe || inherited) || inherited
	if !free && p.observe {
		counters.Observed[limit].Add(1)
	}
	return free || p.observe
}

func (p *Pass) queue(ctx context.Context, patience time.Duration, counters *stats.Counters) reason.Reason {
	pace, now := p.upstream.pace, p.shield.fleet.now()
	switch {
	case !pace.limited.Load(), pace.pay(now, nil, 0):
		return reason.None
	case p.observe:
		counters.Observed[stats.ConnectRate].Add(1)
		return reason.None
	case pace.backlog() > patience:
		return reason.ConnectRate
	}
	served := make(chan struct{})
	t := &ticket{wake: func() { close(served) }}
	defer pace.clear(t)
	if pace.pay(now, t, 0) {
		return reason.None
	}
	select {
	case <-served:
		return reason.None
	case <-time.After(patience + paceSlack):
		return reason.ConnectRate
	case <-ctx.Done():
		return reason.ClientClosed
	}
}

// Accept charges the client, now that the broker at address has accepted it. It fails if the client's quota
// has no seat. wake, which must not block, is called when a held message should be tried again.
func (p *Pass) Accept(address string, weight int, counters *stats.Counters, wake func()) bool {
	if a := p.account; a != nil {
		if !p.sit(a.connections, a == p.inherits, stats.QuotaConnections, counters) {
			return false
		}
		a.connections.forget()
		a.rate.open()
	}
	p.shield.mu.Lock()
	p.stake.window = p.upstream.windows[address]
	p.shield.mu.Unlock()
	p.stake.member.Weight, p.stake.member.Wake, p.accepted = int32(weight), wake, true
	return true
}

// Repolicy applies a reload. A connection that is in stays in, whatever its new quota.
func (p *Pass) Repolicy(client policy.Client, next *policy.Policy) {
	if p.closed {
		return
	}
	if p.observe = next.Mode == policy.Observe; p.observe {
		p.clearTickets()
	}
	if p.accepted {
		p.stake.setWeight(next.Weight)
	}
	a := p.shield.account(client, next)
	if a == p.account {
		p.shield.release(a)
		return
	}
	p.leaveAccount()
	if p.account = a; a != nil {
		if a.connections.join(p.accepted); p.accepted {
			a.rate.open()
		}
	}
}

func (p *Pass) leaveAccount() {
	p.clearTickets()
	switch a := p.account; {
	case a == nil:
	case p.accepted:
		a.connections.leave()
	default:
		a.connections.forget()
	}
	p.shield.release(p.account)
}

func (p *Pass) buckets() (all [2]*bucket) {
	if all[1] = p.upstream.rate; p.account != nil {
		all[0] = p.account.rate
	}
	return all
}

func (p *Pass) clearTickets() {
	for i, b := range p.buckets() {
		if b != nil && p.tickets != nil {
			b.clear(&p.tickets[0][i])
			b.clear(&p.tickets[1][i])
		}
	}
}

// Take charges a message for the broker, or returns the limit that it must wait for. The rates come first,
// so that a client over its quota sits on no credit. In observe mode the message goes either way,
// and the limit is the first that it met.
func (p *Pass) Take(now time.Duration, credit bool, size int) (limit stats.Limit) {
	var paid [2]*ticket
	buckets := p.buckets()
	for i, b := range buckets {
		if b == nil || !b.limited.Load() {
			continue
		}
		if paid[i] = p.ticket(credit, i); b.pay(now, paid[i], size) {
			continue
		}
		if limit = [2]stats.Limit{stats.QuotaRate, stats.UpstreamRate}[i]; !p.observe {
			return limit
		}
		break // it would have got no further
	}
	if credit && !p.stake.take(now, p.observe) {
		return cmp.Or(limit, stats.SharedWindow)
	}
	for i, t := range paid {
		if t != nil {
			buckets[i].clear(t)
		}
	}
	return limit
}

func (p *Pass) ticket(credit bool, bucket int) *ticket {
	if p.observe {
		return nil
	}
	if p.tickets == nil {
		t := ticket{wake: p.stake.member.Wake}
		p.tickets = &[2][2]ticket{{t, t}, {t, t}}
	}
	if credit {
		return &p.tickets[1][bucket]
	}
	return &p.tickets[0][bucket]
}

// Answered frees the credit of a message that the broker has answered. sample says that ackTime is the broker's alone.
func (p *Pass) Answered(ackTime time.Duration, sample bool) { p.stake.answered(ackTime, sample) }

// Settle ends an event. heldBy is what the first held message waits for, and oldest is when the
// broker began to owe its most overdue answer, or zero.
func (p *Pass) Settle(now time.Duration, heldBy stats.Limit, oldest time.Duration) {
	p.stake.settle(now, heldBy == stats.SharedWindow, oldest)
}

// Close gives back all that the connection holds. It may be called again.
func (p *Pass) Close() {
	if p.closed {
		return
	}
	if p.closed = true; p.accepted {
		p.stake.close(p.shield.fleet.now())
	}
	p.leaveAccount()
	p.upstream.connections.leave()
}
