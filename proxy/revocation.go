package proxy

import (
	"context"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/reason"
	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

// closeIfRevoked judges the client's certificate by the current configuration.
func (c *connection) closeIfRevoked(t *turn.Turn) {
	h := &c.host
	if h.certificate == nil || c.Closed() {
		return
	}
	for _, l := range h.services.setup.Load().listeners {
		// A reload may have given the client's listener another name or another address.
		if l.cfg.Name != h.listener.cfg.Name && l.port != h.listener.port {
			continue
		}
		if err := l.acceptor.CheckRevocation(h.certificate); err != nil {
			c.Kick(t, reason.CertificateRevoked, err.Error())
			return
		}
	}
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
