package backpressure

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/shield/account"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

func (p *Publisher) hasPlaces() bool { return p.sending != nil && p.sending.places != nil }

func (p *Publisher) placeFor(acked bool) *account.Place {
	if acked {
		return &p.sending.places[1]
	}
	return &p.sending.places[0]
}

// turnAmong returns the target at which the publisher has been granted room for this message, or nil.
func (p *Publisher) turnAmong(targets []target, acked bool) *account.Account {
	if !p.hasPlaces() {
		return nil
	}
	place := p.placeFor(acked)
	for i := range targets {
		t := &targets[i]
		if t.account == place.At() && t.weight > 0 && place.HasTurn(t.weight) {
			return t.account
		}
	}
	return nil
}

// waitAt puts the publisher in a target's line. It keeps its place if it is there already.
func (p *Publisher) waitAt(now time.Duration, t *target, r credit.Request) {
	if !p.hasPlaces() {
		p.beginSending().places = &[2]account.Place{account.NewPlace(p.wake), account.NewPlace(p.wake)}
	}
	if p.subscriber != nil {
		p.subscriber.member.WaitsAt.Store(t.account)
	}
	r.Size = t.weight
	p.placeFor(r.Acked).Wait(now, t.account, r, int(p.weight))
}

// Settle ends an event: what the connection was granted and no longer waits with goes back.
// It returns when a held message should be tried again though nobody has woken it, or zero.
func (p *Publisher) Settle(now time.Duration, f limit.FlowState) time.Duration {
	if !p.hasPlaces() {
		return 0
	}
	isWaiting := false
	for _, acked := range [2]bool{false, true} {
		switch f.HeldByFor(acked) {
		case limit.Backpressure:
			isWaiting = true
		case limit.SharedWindow: // without its turn, the message could go back and forth between the two
			p.placeFor(acked).LeaveWithTurn()
		default:
			p.placeFor(acked).Leave()
		}
	}
	switch {
	case p.subscriber == nil:
	case isWaiting:
		return now + cycleStall
	case p.subscriber.member.WaitsAt.Load() != nil:
		p.subscriber.member.WaitsAt.Store(nil)
	}
	return 0
}

// WaitsFor names the subscriber or group that the publisher is in line for, if there is one.
func (p *Publisher) WaitsFor() string {
	if !p.hasPlaces() {
		return ""
	}
	for i := range p.sending.places {
		if place := &p.sending.places[i]; place.IsInLine() {
			return place.At().Name()
		}
	}
	return ""
}
