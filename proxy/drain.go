package proxy

import (
	"slices"
	"sync"
	"time"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

// drain ends every connection in good order, within drain_timeout.
func (s *Server) drain() {
	s.mu.Lock()
	last := s.setup.Load()
	began := time.Now()
	unflushedBefore := s.unflushed()
	// Sessions stop short of the timeout, to leave time for their last packets and for Redis.
	margin := min(last.cfg.DrainTimeout/5, 2*time.Second)
	s.drainBy.Store(int64(s.now() + last.cfg.DrainTimeout - margin))
	timeout := time.NewTimer(last.cfg.DrainTimeout - margin*3/4)
	defer timeout.Stop()
	last.closePorts(&setup{admin: last.admin})
	s.shield.Configure(withoutQuotaRates(last.cfg))
	s.mu.Unlock()

	s.log.Info("draining", "connections", s.registry.len(), "timeout", last.cfg.DrainTimeout)
	s.accepting.Wait()
	drained := make(chan struct{})
	s.background.Go(func() {
		s.connections.Wait()
		close(drained)
	})
	line := s.lineUp()
	pause := dismissalPause(last.cfg, len(line))
	for i, c := range line {
		select {
		case <-time.After(time.Until(began.Add(time.Duration(i) * pause))):
			c.post(c.drainIfStopping)
		case <-drained: // the rest have left by themselves
		}
	}
	select {
	case <-drained:
	case <-timeout.C:
	}
	s.driver.Close()
	last.closePorts(&setup{})
	s.log.Info("drained", "unflushed", s.unflushed()-unflushedBefore)
}

// lineUp lifts every connection's rates, and returns the clients in the order in which they are to be dismissed.
// Subscribers with backpressure come last, so that what their publishers flush still has somewhere to go.
// A connection whose client has gone, or is not accepted yet, needs no turn and is drained at once.
func (s *Server) lineUp() []*connection {
	var (
		mu                  sync.Mutex
		ordinary, protected []*connection
		asked               sync.WaitGroup
	)
	for _, c := range s.registry.all() {
		asked.Add(1)
		posted := c.post(func(t *turn.Turn) {
			defer asked.Done()
			c.reconfigure(t)
			if !c.Serving() {
				c.drainIfStopping(t)
				return
			}
			mu.Lock()
			defer mu.Unlock()
			if c.Protected() {
				protected = append(protected, c)
			} else {
				ordinary = append(ordinary, c)
			}
		})
		if !posted {
			asked.Done()
		}
	}
	asked.Wait()
	return append(ordinary, protected...)
}

// dismissalPause is the time from one client's turn to the next. All have had theirs by half of drain_timeout.
func dismissalPause(cfg *config.Config, clients int) time.Duration {
	if cfg.DrainPerSecond == 0 || clients == 0 {
		return 0
	}
	wanted := 1 / float64(cfg.DrainPerSecond)
	longest := cfg.DrainTimeout.Seconds() / 2 / float64(clients)
	return time.Duration(min(wanted, longest) * float64(time.Second))
}

// withoutQuotaRates returns the shared limits of a drain. An upstream's own rates stay, as they protect the broker.
func withoutQuotaRates(cfg *config.Config) *config.Config {
	lifted := *cfg
	lifted.Quotas = slices.Clone(cfg.Quotas)
	for i := range lifted.Quotas {
		lifted.Quotas[i].Rates = policy.Rates{}
	}
	return &lifted
}

// withoutRates returns a policy as it applies during a drain.
func withoutRates(p *policy.Policy) *policy.Policy {
	var none policy.Rates
	if p.ToBroker.Rates == none && p.ToClient.Rates == none {
		return p
	}
	lifted := *p
	lifted.ToBroker.Rates = none
	lifted.ToClient.Rates = none
	return &lifted
}

// unflushed is how many messages have been dropped, in either direction, because their connections ended.
func (s *Server) unflushed() (total int64) {
	for _, shards := range s.counters.ByPolicy() {
		for _, counters := range shards {
			for side := range counters.Flows {
				total += counters.Flows[side].Dropped[stats.Unflushed].Load()
			}
		}
	}
	return total
}
