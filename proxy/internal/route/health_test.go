package route

import (
	"context"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mqtt-sluice/sluice/config"
)

// spell is a stretch of time in which an address behaves in one way, and its condition at the end.
type spell struct {
	lasts                      time.Duration
	owes, answers, unreachable bool
	want                       condition
}

func TestAnAddresssConditionFollowsItsAnswersAndDoesNotFlap(t *testing.T) {
	const s = time.Second
	for name, spells := range map[string][]spell{
		"a broker that owes nothing may be silent": {{lasts: time.Hour, want: up}},
		"a busy one always owes":                   {{lasts: time.Hour, owes: true, answers: true, want: up}},
		"a frozen one stays stalled when its clients leave": {
			{lasts: 5 * s, owes: true, want: up},
			{lasts: samplePause, owes: true, want: stalled},
			{lasts: time.Hour, want: stalled},
			{lasts: s, unreachable: true, want: down},
			{lasts: s, want: stalled},
			{lasts: samplePause, answers: true, want: up},
		},
		"impatient clients add up": {
			{lasts: 3 * s, owes: true, want: up},
			{lasts: 10 * s, want: up},
			{lasts: 3 * s, owes: true, want: stalled},
		},
		"a silence long ago does not": {
			{lasts: 3 * s, owes: true, want: up},
			{lasts: forgetAfter, want: up},
			{lasts: 3 * s, owes: true, want: up},
		},
		"each relapse takes longer to get over": {
			{lasts: s, unreachable: true, want: down},
			{lasts: s, want: up},
			{lasts: s, unreachable: true, want: down},
			{lasts: 9 * s, want: recovering},
			{lasts: s, unreachable: true, want: down},
			{lasts: 9 * s, want: recovering},
			{lasts: 2 * s, want: up},
			{lasts: 6 * s, owes: true, want: stalled},
			{lasts: 19 * s, answers: true, want: recovering},
			{lasts: 2*s + forgetAfter, want: up},
			{lasts: s, unreachable: true, want: down},
			{lasts: samplePause, want: up},
		},
	} {
		var h health
		for i, sp := range spells {
			h.unreachable = sp.unreachable
			for range sp.lasts / samplePause {
				h.sample(sp.owes, sp.answers)
				h.judge()
			}
			if h.condition != sp.want {
				t.Errorf("%s: after spell %d it is %v, want %v", name, i, h.condition, sp.want)
			}
		}
	}
}

func TestClientsTryTheBestConditionFirstAndOneTriesAStalledAddressWhenATrialIsDue(t *testing.T) {
	p := brokers(nil, "stalled:1", "down:1", "recovering:1", "up:1")
	p.cfg.Balance = config.BalanceFailover
	for i, c := range []condition{stalled, down, recovering, up} {
		p.addresses[i].health.condition = c
	}
	p.addresses[0].trialDue.Store(true)
	for _, want := range [][]string{{"stalled:1", "up:1", "recovering:1", "down:1"}, {"up:1", "recovering:1", "stalled:1", "down:1"}} {
		var got []string
		for _, a := range p.order("client") {
			got = append(got, a.name)
		}
		if !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	}
}

// site is the connections to a broker of which one is owed an answer for ever.
type site struct {
	established, answersPings bool
	bypasses                  atomic.Int64
}

func (s *site) Ping(address *Traffic) bool {
	if s.answersPings {
		address.NoteAnswer(1)
	}
	return s.established
}

func (s *site) Bypass(*Traffic) { s.bypasses.Add(1) }

func TestASilentBrokerIsPingedFirstAndProbedOnlyIfThatCannotTell(t *testing.T) {
	for name, c := range map[string]struct {
		site      *site
		addresses []string
		probedAt  time.Duration // or zero
		want      condition
		bypasses  int64
	}{
		"a denied publish":          {&site{established: true, answersPings: true}, []string{"a:1", "b:1"}, 0, up, 0},
		"a frozen broker":           {&site{established: true}, []string{"a:1", "b:1"}, probeAfter + samplePause, stalled, 1},
		"only a CONNECT waits":      {&site{}, []string{"a:1", "b:1"}, suspectAfter + samplePause, stalled, 1},
		"and there is no other one": {&site{}, []string{"a:1"}, probeAfter + samplePause, stalled, 0},
	} {
		synctest.Test(t, func(t *testing.T) {
			a := brokers(nil, c.addresses...).addresses[0]
			a.traffic.BeginWait(0)
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			probes := make(chan struct{})
			began := time.Now()
			go a.watchTraffic(ctx, c.site, probes)
			var probedAt time.Duration
			select {
			case <-probes:
				probedAt = time.Since(began)
			case <-ctx.Done():
			}
			<-ctx.Done()
			if probedAt != c.probedAt || a.condition() != c.want || c.site.bypasses.Load() != c.bypasses {
				t.Errorf("%s: probed at %v, %v, bypassed %d times", name, probedAt, a.condition(), c.site.bypasses.Load())
			}
		})
	}
}
