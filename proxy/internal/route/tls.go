package route

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/internal/certs"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/rawconn"
	"github.com/mqtt-sluice/sluice/proxy/internal/transport"
)

const (
	// A broker has plainProbeTime to answer a CONNECT without TLS, and is asked at most once in plainProbePause.
	plainProbeTime  = 3 * time.Second
	plainProbePause = 30 * time.Second
)

// loadTLS reads the files of an upstream's tls block.
func loadTLS(cfg *config.UpstreamTLS) (*tls.Config, error) {
	settings, err := certs.Config(cfg.CertFile, cfg.KeyFile, cfg.CAFile)
	if err != nil {
		return nil, err
	}
	settings.ServerName = cfg.ServerName
	settings.InsecureSkipVerify = cfg.InsecureSkipVerify
	settings.NextProtos = []string{"mqtt"}
	if cfg.ALPN != nil {
		settings.NextProtos = *cfg.ALPN
	}
	if cfg.Legacy {
		certs.AllowLegacy(settings)
	}
	return settings, nil
}

// tlsSettings returns the upstream's settings, completed for this address.
func (a *Address) tlsSettings() *tls.Config {
	settings := a.brokers.tls.Clone()
	if settings.ServerName == "" {
		settings.ServerName, _, _ = net.SplitHostPort(a.name)
	}
	if a.brokers.cfg.TLS.Legacy && !settings.InsecureSkipVerify {
		certs.AllowCommonName(settings)
	}
	return settings
}

// explainTLSFailure adds to a handshake's error the setting that would cure it, if one is known.
func (a *Address) explainTLSFailure(ctx context.Context, err error) error {
	// crypto/tls has no error values for the alerts that it receives.
	says := func(text string) bool { return strings.Contains(err.Error(), text) }
	var wrongName x509.HostnameError
	var advice string
	switch {
	case isNotTLS(err) && a.speaksPlainMQTT(ctx):
		advice = "the broker speaks plain MQTT on this port, and the upstream is set to use TLS"
	case says("no application protocol"):
		advice = "the broker takes none of the names in the alpn of the upstream's tls block"
	case a.brokers.cfg.TLS.Legacy:
		return err
	case errors.As(err, &wrongName) && certs.NamedOnlyByCommonName(wrongName.Certificate, wrongName.Host):
		advice = "the broker's certificate has no SAN, which needs legacy = true in the upstream's tls block"
	case says("protocol version"):
		advice = "the broker speaks only TLS older than 1.2, which needs legacy = true in the upstream's tls block"
	case says("handshake failure"), says("insufficient security"), says("unconfigured cipher suite"):
		advice = "the broker may have only old cipher suites, which need legacy = true in the upstream's tls block"
	default:
		return err
	}
	return fmt.Errorf("%s: %w", advice, err)
}

// isNotTLS reports whether the peer closed, or answered with something other than TLS.
func isNotTLS(err error) bool {
	var notRecord tls.RecordHeaderError
	closed := errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, syscall.ECONNRESET)
	return closed || errors.As(err, &notRecord)
}

// plainProbe is the last answer to the question whether an address speaks MQTT without TLS.
type plainProbe struct {
	mu       sync.Mutex // held while the broker is being asked
	askedAt  time.Time
	answered bool
}

// speaksPlainMQTT reports whether the broker answers a CONNECT that is sent without TLS. A plain broker closes on
// a TLS hello without a word, and so does one that is going down, so only asking tells them apart.
// The CONNECT is sluice's own. Nothing of a client's is ever sent without TLS.
func (a *Address) speaksPlainMQTT(ctx context.Context) bool {
	p := &a.plainProbe
	p.mu.Lock()
	defer p.mu.Unlock()
	if time.Since(p.askedAt) >= plainProbePause {
		p.answered = a.answersPlainConnect(context.WithoutCancel(ctx)) // the answer is for other clients too
		p.askedAt = time.Now()
	}
	return p.answered
}

func (a *Address) answersPlainConnect(ctx context.Context) bool {
	conn, err := rawconn.Dial(ctx, a.name, plainProbeTime)
	if err != nil {
		return false
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(plainProbeTime))
	if a.brokers.cfg.SendProxyProtocol {
		_ = transport.WriteOwnProxyHeader(conn) // if this fails, so does the read
	}
	id := a.sendProbe(conn, codec.V311)
	defer a.probeIDs.Delete(id)
	_, answered := readConnack(conn)
	if answered {
		sendDisconnect(conn, codec.V311)
	}
	return answered
}
