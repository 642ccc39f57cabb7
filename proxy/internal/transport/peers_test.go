package transport

import (
	"bufio"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/internal/certs"
	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

func TestForwardedForIsBelievedOnlyAsFarAsItsWritersAreTrusted(t *testing.T) {
	trusted := []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}
	for _, c := range []struct{ peer, lines, want string }{
		{"192.0.2.1:5", "", "192.0.2.1:5"},
		{"198.51.100.1:5", "203.0.113.9", "198.51.100.1:5"},
		{"192.0.2.1:5", "203.0.113.9", "203.0.113.9:0"},
		{"192.0.2.1:5", "198.51.100.1, 203.0.113.9,192.0.2.2", "203.0.113.9:0"},
		{"192.0.2.1:5", "198.51.100.1\n203.0.113.9\n192.0.2.2", "203.0.113.9:0"},
		{"192.0.2.1:5", "192.0.2.3, 192.0.2.2", "192.0.2.3:0"},
		{"192.0.2.1:5", "203.0.113.9, unknown, 192.0.2.2", "192.0.2.2:0"},
		{"192.0.2.1:5", "[2001:db8::1]:7, ::ffff:192.0.2.2", "[2001:db8::1]:7"},
		{"192.0.2.1:5", "fe80::1%text", "[fe80::1]:0"},
	} {
		if got := forwardedSource(netip.MustParseAddrPort(c.peer), strings.Split(c.lines, "\n"), trusted); got.String() != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}

func TestAnOriginWithoutAPortFitsAnyPort(t *testing.T) {
	patterns := []string{"https://*.example.com", "localhost", "http://fixed.example:3000", "http://[::1]"}
	for origin, want := range map[string]bool{
		"https://app.example.com":           true,
		"https://app.example.com:8443":      true,
		"http://localhost:5173":             true,
		"http://fixed.example:3000":         true,
		"http://[::1]:8080":                 true,
		"http://app.example.com:8443":       false,
		"http://fixed.example:3001":         false,
		"http://fixed.example":              false,
		"https://app.example.com.test:8443": false,
	} {
		if got := originAllowed(patterns, origin); got != want {
			t.Errorf("%s: got %t", origin, got)
		}
	}
}

func TestAProxyLineMayMixAddressFamilies(t *testing.T) {
	peer := netip.MustParseAddrPort("127.0.0.1:9")
	a := Acceptor{cfg: config.Listener{ProxyProtocol: &config.ProxyProtocol{Trusted: []netip.Prefix{netip.PrefixFrom(peer.Addr(), 32)}}}}
	for line, want := range map[string]string{
		"TCP6 2001:db8::1 192.0.2.1 4 5":     "[2001:db8::1]:4 192.0.2.1:5 rest",
		"TCP4 192.0.2.1 2001:db8::1 4 5":     "192.0.2.1:4 [2001:db8::1]:5 rest",
		"TCP6 2001:db8::1 192.0.2.1 4 65536": "refused",
		"TCP6 fe80::1%x 192.0.2.1 4 5":       "refused",
		"UDP6 2001:db8::1 192.0.2.1 4 5":     "refused",
	} {
		c := Client{Source: peer}
		in := bufio.NewReader(strings.NewReader("PROXY " + line + "\r\nrest"))
		got := "refused"
		if a.readProxyHeader(&c, in) == nil {
			rest, _ := io.ReadAll(in)
			got = fmt.Sprint(c.Source, " ", c.Local, " ", string(rest))
		}
		if got != want {
			t.Errorf("%s: got %s", line, got)
		}
	}
}

// shake does a TLS handshake with an acceptor, and returns the acceptor's view of it.
func shake(t *testing.T, a *Acceptor, settings *tls.Config) (*Client, error) {
	port, err := net.Listen("tcp", "127.0.0.1:0")
	mqtttest.Check(t, err)
	defer port.Close()
	done := make(chan struct{})
	go func() {
		defer close(done)
		conn, err := tls.Dial("tcp", port.Addr().String(), settings)
		if err == nil {
			_, _ = io.Copy(io.Discard, conn) // the session ticket comes this way
			_ = conn.Close()
		}
	}()
	raw, err := port.Accept()
	mqtttest.Check(t, err)
	c := NewClient(raw)
	err = a.Open(t.Context(), &c, func(int) {})
	_ = c.Conn.Close()
	<-done
	return &c, err
}

func acceptor(t *testing.T, cfg config.Listener) *Acceptor {
	a, err := NewAcceptor(cfg)
	mqtttest.Check(t, err)
	return a
}

func TestOldClientsNeedLegacyAndAreToldApartFromHopelessOnes(t *testing.T) {
	own := mqtttest.NewAuthority(t).IssueOld(t, "sluice")
	modern := acceptor(t, config.Listener{TLS: &config.ListenerTLS{CertFile: own.File, KeyFile: own.KeyFile}})
	legacy := acceptor(t, config.Listener{TLS: &config.ListenerTLS{CertFile: own.File, KeyFile: own.KeyFile, Legacy: true}})
	for _, c := range []struct {
		version, suite uint16
		cured          bool
	}{
		{tls.VersionTLS10, tls.TLS_RSA_WITH_3DES_EDE_CBC_SHA, true},
		{tls.VersionTLS11, tls.TLS_ECDHE_RSA_WITH_AES_128_CBC_SHA, true},
		{tls.VersionTLS12, tls.TLS_RSA_WITH_AES_128_GCM_SHA256, true},
		{tls.VersionTLS12, tls.TLS_ECDHE_RSA_WITH_AES_128_CBC_SHA256, true},
		{tls.VersionTLS12, tls.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, false},
		{tls.VersionTLS10, tls.TLS_RSA_WITH_RC4_128_SHA, false},
	} {
		client := &tls.Config{MinVersion: c.version, MaxVersion: c.version, CipherSuites: []uint16{c.suite}, InsecureSkipVerify: true}
		_, without := shake(t, modern, client)
		_, with := shake(t, legacy, client)
		advised := strings.Contains(fmt.Sprint(without), "legacy = true")
		if without == nil || advised != c.cured || (with == nil) != c.cured {
			t.Errorf("%s, %s: without legacy %v, and with it %v", tls.VersionName(c.version), tls.CipherSuiteName(c.suite), without, with)
		}
	}
}

func TestARevokedCertificateCannotResumeItsSession(t *testing.T) {
	ca := mqtttest.NewAuthority(t)
	own := ca.Issue(t, "127.0.0.1", time.Hour)
	device := ca.Issue(t, "pump-7", time.Hour)
	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		a := acceptor(t, config.Listener{TLS: &config.ListenerTLS{CertFile: own.File, KeyFile: own.KeyFile, ClientCAFile: ca.File}})
		client := ca.Trust(t, device)
		client.MaxVersion = version
		client.ClientSessionCache = tls.NewLRUClientSessionCache(1)
		for _, resumed := range []bool{false, true} {
			c, err := shake(t, a, client)
			mqtttest.Check(t, err)
			if c.Certificate.resumed != resumed || c.Certificate.CommonName != "pump-7" {
				t.Fatalf("%s: got %+v", tls.VersionName(version), c.Certificate)
			}
		}
		// A reload would also change the keys of the tickets, and the session would then not resume at all.
		var err error
		a.revocations, err = certs.LoadRevocations(mqtttest.WriteFile(t, "crl", "%s", ca.Revoke(t, time.Hour, device)), ca.File)
		mqtttest.Check(t, err)
		_, err = shake(t, a, client)
		if !strings.Contains(fmt.Sprint(err), "is revoked") {
			t.Errorf("%s: got %v", tls.VersionName(version), err)
		}
	}
}

func TestUsernameFromCertRefusesAnUnusableCommonName(t *testing.T) {
	ca := mqtttest.NewAuthority(t)
	own := ca.Issue(t, "127.0.0.1", time.Hour)
	a := acceptor(t, config.Listener{UsernameFromCert: true, TLS: &config.ListenerTLS{CertFile: own.File, KeyFile: own.KeyFile, ClientCAFile: ca.File}})
	for name, subject := range map[string]pkix.Name{
		"none":     {Organization: []string{"plant"}},
		"a NUL":    {CommonName: "admin\x00pump"},
		"too long": {CommonName: strings.Repeat("a", maxCommonName+1)},
		"two":      {ExtraNames: []pkix.AttributeTypeAndValue{{Type: oidCommonName, Value: "pump"}, {Type: oidCommonName, Value: "admin"}}},
	} {
		device := ca.IssueFrom(t, &x509.Certificate{Subject: subject, NotAfter: time.Now().Add(time.Hour)})
		_, err := shake(t, a, ca.Trust(t, device))
		if !strings.Contains(fmt.Sprint(err), "username_from_cert") {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
