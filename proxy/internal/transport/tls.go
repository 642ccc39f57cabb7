package transport

import (
	"context"
	"crypto/rsa"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/internal/certs"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/tlsconn"
)

// loadTLS reads the files of a listener's tls block.
func (a *Acceptor) loadTLS(cfg *config.ListenerTLS) (err error) {
	a.tls, err = certs.Config(cfg.CertFile, cfg.KeyFile, cfg.ClientCAFile)
	if err != nil {
		return err
	}
	if cfg.Legacy {
		certs.AllowLegacy(a.tls)
	} else {
		a.tls.GetConfigForClient = keepHello
	}
	if cfg.ClientCAFile != "" {
		a.tls.ClientAuth = tls.RequireAndVerifyClientCert
		a.tls.VerifyConnection = a.checkClient // unlike VerifyPeerCertificate, this is also called for a resumed session
	}
	if cfg.CRLFile != "" {
		a.revocations, err = certs.LoadRevocations(cfg.CRLFile, cfg.ClientCAFile)
	}
	return err
}

// checkClient judges a certificate whose chain has been verified.
func (a *Acceptor) checkClient(state tls.ConnectionState) error {
	cert := newCertificate(&state)
	if a.cfg.UsernameFromCert && cert.CommonName == "" {
		return errors.New("username_from_cert needs a certificate with one common name, of printable text")
	}
	return a.CheckRevocation(cert)
}

// CheckRevocation returns an error if the listener's crl_file revokes a certificate, or an authority above it.
func (a *Acceptor) CheckRevocation(cert *Certificate) error { return a.revocations.Check(cert.serials) }

// RevocationsExpire returns when the first list in crl_file expires, or zero if none does.
func (a *Acceptor) RevocationsExpire() time.Time {
	if a.revocations == nil {
		return time.Time{}
	}
	return a.revocations.NextUpdate
}

func (a *Acceptor) handshakeTLS(ctx context.Context, c *Client, first byte) error {
	if first == mqttConnect {
		return errors.New("it looks like plain MQTT, and this listener speaks TLS")
	}
	paced := &pacedConn{Conn: c.Conn, cores: a.cores, cancelled: ctx.Done()}
	conn := tlsconn.Server(paced, a.tls)
	defer paced.finish()
	var hello offer
	// Open ends the handshake through the socket's deadline, so this context only carries the value.
	err := conn.HandshakeContext(context.WithValue(context.WithoutCancel(ctx), offerKey{}, &hello))
	switch {
	case err != nil && a.wantsLegacy(hello, err):
		return fmt.Errorf("TLS: this client needs legacy = true in the listener's tls block: %w", err)
	case err != nil:
		return fmt.Errorf("TLS: %w", err)
	}
	c.Conn = conn
	if state := conn.ConnectionState(); len(state.PeerCertificates) > 0 {
		c.Certificate = newCertificate(&state)
		c.CertNames = certNames(state.PeerCertificates[0])
	}
	return nil
}

// offer is what a client's hello says that it can speak.
type offer struct{ versions, suites []uint16 }

// offerKey finds, in a handshake's context, the offer that keepHello fills in.
type offerKey struct{}

func keepHello(hello *tls.ClientHelloInfo) (*tls.Config, error) {
	if kept, ok := hello.Context().Value(offerKey{}).(*offer); ok {
		*kept = offer{versions: hello.SupportedVersions, suites: hello.CipherSuites}
	}
	return nil, nil //nolint:nilnil // this is how crypto/tls is told to keep its settings
}

// wantsLegacy reports whether a handshake found no version or suite in common, and would have with the legacy setting.
func (a *Acceptor) wantsLegacy(hello offer, err error) bool {
	// crypto/tls has no error values for these two.
	noVersion := strings.Contains(err.Error(), "only unsupported versions")
	noSuite := strings.Contains(err.Error(), "no cipher suite supported")
	if (!noVersion && !noSuite) || len(a.tls.Certificates) == 0 {
		return false
	}
	_, hasRSAKey := a.tls.Certificates[0].PrivateKey.(*rsa.PrivateKey)
	return slices.ContainsFunc(certs.LegacySuites(), func(suite *tls.CipherSuite) bool {
		fitsKey := strings.Contains(suite.Name, "_RSA_") == hasRSAKey
		fitsVersion := slices.ContainsFunc(suite.SupportedVersions, func(v uint16) bool { return slices.Contains(hello.versions, v) })
		return fitsKey && fitsVersion && slices.Contains(hello.suites, suite.ID)
	})
}
