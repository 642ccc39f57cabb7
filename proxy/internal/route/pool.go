// Package route chooses and dials a broker address, and knows each one's health and MQTT version.
// It knows nothing of sessions.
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

	"github.com/cespare/xxhash/v2"
	"github.com/hashicorp/go-hclog"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/internal/certs"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

// Pool is one upstream's addresses, as one configuration has them.
type Pool struct {
	cfg       config.Upstream
	tls       *tls.Config
	log       hclog.Logger
	addresses []*Address
}

// New reads an upstream's certificates. An address that is also in before, the pool that this one replaces,
// keeps its health and its detected version. before may be nil.
func New(cfg config.Upstream, before *Pool, log hclog.Logger) (p *Pool, err error) {
	p = &Pool{cfg: cfg, log: log.With("upstream", cfg.Name)}
	if t := cfg.TLS; t != nil {
		p.tls, err = certs.Config(t.CertFile, t.KeyFile, t.CAFile)
		if err != nil {
			return nil, err
		}
		p.tls.ServerName = t.ServerName
		p.tls.InsecureSkipVerify = t.InsecureSkipVerify
	}
	for _, name := range cfg.Addresses {
		a := &Address{pool: p, name: name, addressState: new(addressState)}
		if before != nil {
			if i := slices.Index(before.cfg.Addresses, name); i >= 0 {
				a.addressState = before.addresses[i].addressState
			}
		}
		p.addresses = append(p.addresses, a)
	}
	return p, nil
}

// Run checks the addresses' health until ctx ends.
func (p *Pool) Run(ctx context.Context) {
	var checks sync.WaitGroup
	for _, a := range p.addresses {
		checks.Go(func() { a.checkHealth(ctx) })
	}
	checks.Wait()
}

// Dial connects a client to the first address that answers, in that client's order of preference.
func (p *Pool) Dial(ctx context.Context, clientID string, source, local netip.AddrPort) (net.Conn, *Address, error) {
	var failures []string
	for _, a := range p.order(clientID) {
		conn, err := a.Dial(ctx, source, local)
		if err == nil {
			return conn, a, nil
		}
		failures = append(failures, err.Error())
	}
	return nil, nil, errors.New(strings.Join(failures, "; "))
}

// order ranks the addresses for a client, the healthy ones first. With rendezvous hashing, losing an address moves
// only its own clients. The hash must be the same in every replica and release, because a client that moves
// leaves its session behind.
func (p *Pool) order(clientID string) []*Address {
	if len(p.addresses) == 1 {
		return p.addresses
	}
	ranked := slices.Clone(p.addresses)
	if p.cfg.Balance == config.BalanceHash {
		score := func(a *Address) uint64 { return xxhash.Sum64String(a.name + "\x00" + clientID) }
		slices.SortFunc(ranked, func(a, b *Address) int { return cmp.Compare(score(b), score(a)) })
	}
	var healthy, down []*Address
	for _, a := range ranked {
		if a.down.Load() {
			down = append(down, a)
		} else {
			healthy = append(healthy, a)
		}
	}
	return append(healthy, down...)
}

// Ready reports whether any address is healthy.
func (p *Pool) Ready() bool {
	return slices.ContainsFunc(p.addresses, func(a *Address) bool { return !a.down.Load() })
}

// Status reports each address.
func (p *Pool) Status() (all []stats.Address) {
	for _, a := range p.addresses {
		all = append(all, stats.Address{
			Upstream: p.cfg.Name, Address: a.name, Healthy: !a.down.Load(), Protocol: a.protocol(), DialFailures: a.failures.Load(),
		})
	}
	return all
}
