// Package route chooses and dials a broker address, and knows each one's health and MQTT version.
// It knows nothing of sessions.
//
// An address has one condition (health.go), which the log, the admin port and the choice of an address all follow.
// It is judged from dials, from what connections report (traffic.go), and from the pings and probes with which
// a silent broker is tested (watch.go).
package route

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"
	"github.com/hashicorp/go-hclog"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/transport"
)

// Brokers is one upstream's addresses, as one configuration has them.
type Brokers struct {
	cfg       config.Upstream
	tls       *tls.Config
	log       hclog.Logger
	addresses []*Address
	listeners []Listener

	emptyConnections atomic.Int64
}

// New reads an upstream's certificates. An address that is also in before, the brokers that these replace,
// keeps its health and its detected version. before may be nil.
func New(cfg config.Upstream, before *Brokers, log hclog.Logger) (b *Brokers, err error) {
	b = &Brokers{cfg: cfg, log: log.With("upstream", cfg.Name)}
	if cfg.TLS != nil {
		b.tls, err = loadTLS(cfg.TLS)
		if err != nil {
			return nil, err
		}
	}
	for _, name := range cfg.Addresses {
		a := &Address{brokers: b, name: name, addressState: &addressState{traffic: newTraffic()}}
		if before != nil {
			if i := slices.Index(before.cfg.Addresses, name); i >= 0 {
				a.addressState = before.addresses[i].addressState
			}
		}
		b.addresses = append(b.addresses, a)
	}
	return b, nil
}

// Run checks the addresses' health until ctx ends.
func (b *Brokers) Run(ctx context.Context, connections Connections) {
	var checks sync.WaitGroup
	for _, a := range b.addresses {
		probes := make(chan struct{})
		checks.Go(func() { a.checkDials(ctx) })
		checks.Go(func() { a.watchTraffic(ctx, connections, probes) })
		checks.Go(func() { a.serveProbes(ctx, probes) })
	}
	checks.Wait()
}

// Dial connects a client to the first address that answers, in that client's order of preference.
// Its addresses and the fields are for the PROXY header, if the upstream sends one.
func (b *Brokers) Dial(ctx context.Context, clientID string, source, local netip.AddrPort, fields ...transport.ProxyField) (net.Conn, *Address, error) {
	cameBack := b.isOwnProbe(clientID)
	if cameBack {
		return nil, nil, errLoop
	}
	var failures []string
	for _, a := range b.order(clientID) {
		conn, err := a.Dial(ctx, source, local, fields...)
		if err == nil {
			return conn, a, nil
		}
		failures = append(failures, err.Error())
	}
	return nil, nil, errors.New(strings.Join(failures, "; "))
}

// order ranks the addresses for a client, by their condition first. With rendezvous hashing, losing an address moves
// only its own clients. The hash must be the same in every replica and release, because a client that moves
// leaves its session behind.
func (b *Brokers) order(clientID string) []*Address {
	if len(b.addresses) == 1 {
		return b.addresses
	}
	ranked := slices.Clone(b.addresses)
	if b.cfg.Balance == config.BalanceHash {
		score := func(a *Address) uint64 { return xxhash.Sum64String(a.name + "\x00" + clientID) }
		slices.SortFunc(ranked, func(a, b *Address) int { return cmp.Compare(score(b), score(a)) })
	}
	var byCondition [looping + 1][]*Address
	for _, a := range ranked {
		c := a.condition()
		if c == stalled && len(byCondition[up]) == 0 {
			c = a.claimTrial()
		}
		byCondition[c] = append(byCondition[c], a)
	}
	return slices.Concat(byCondition[:]...)
}

// claimTrial returns how a stalled address ranks for a client whose first choice it is: up, if a trial is due.
func (a *Address) claimTrial() condition {
	due := a.trialDue.Swap(false)
	if due {
		return up
	}
	return stalled
}

// Ready reports whether any address would answer a client.
func (b *Brokers) Ready() bool {
	return slices.ContainsFunc(b.addresses, func(a *Address) bool { return a.condition().serves() })
}

// Status reports each address.
func (b *Brokers) Status() (all []stats.Address) {
	for _, a := range b.addresses {
		h := a.currentHealth()
		c := h.condition
		all = append(all, stats.Address{
			Upstream: b.cfg.Name, Address: a.name, Protocol: a.protocol(), DialFailures: a.failures.Load(),
			State: c.String(), Healthy: c.serves(), Stalled: c == stalled, Silence: h.currentSilence(),
		})
	}
	return all
}
