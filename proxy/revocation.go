package proxy

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// closeIfRevoked judges the client's certificate by the current configuration.
func (c *connection) closeIfRevoked(t *turn.Turn) {
	h := &c.host
	if h.certificate == nil || c.Closed() {
		return
	}
	for _, l := range h.judgingListeners() {
		if err := l.acceptor.CheckRevocation(h.certificate); err != nil {
			c.Kick(t, reason.CertificateRevoked, err.Error())
			return
		}
	}
}

// judgingListeners returns the listeners whose revocation lists apply to the client: its own, which a reload may have
// given another name or another address, or all of them if that one is gone. A list can only match its own authority's certificates.
func (h *host) judgingListeners() []*listener {
	all := slices.Collect(maps.Values(h.services.setup.Load().listeners))
	own := slices.DeleteFunc(slices.Clone(all), func(l *listener) bool {
		return l.cfg.Name != h.listener.cfg.Name && l.port != h.listener.port
	})
	if len(own) == 0 {
		return all
	}
	return own
}

// warnWhenRevocationsExpire logs once when a list in a listener's crl_file has expired, unless ctx ends first.
func (s *Server) warnWhenRevocationsExpire(ctx context.Context, l *listener) {
	expiry := l.acceptor.RevocationsExpire()
	if expiry.IsZero() {
		return
	}
	select {
	case <-ctx.Done():
	case <-time.After(time.Until(expiry)):
		s.log.Warn("a revocation list has expired: it still applies, but may lack newer revocations",
			"listener", l.cfg.Name, "crl_file", l.cfg.TLS.CRLFile, "expired", expiry.UTC().Format(time.RFC3339))
	}
}
