package test

import (
	"bufio"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gorilla/websocket"
	"github.com/pires/go-proxyproto"
	"github.com/pires/go-proxyproto/tlvparse"

	"github.com/mqtt-sluice/sluice/codec"
	. "github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// greetOverTLS connects a client, which is closed at the end of the test.
func greetOverTLS(t *testing.T, address string, settings *tls.Config, hello codec.Connect) (*Peer, error) {
	conn, err := tls.DialWithDialer(&net.Dialer{Timeout: Patience}, "tcp", address, settings)
	if err != nil {
		return nil, err
	}
	t.Cleanup(func() { _ = conn.Close() })
	return Greet(conn, hello)
}

// tlsRelay puts TLS in front of a broker, and keeps the ALPN names that the latest connection offered.
// That may be one of sluice's health checks, which come at any time.
func tlsRelay(t *testing.T, broker string, settings *tls.Config) (address string, latestOffer func() []string) {
	var offered atomic.Value
	offered.Store([]string{"no connection yet"})
	latestOffer = func() []string { return offered.Load().([]string) }
	settings.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		offered.Store(hello.SupportedProtos)
		return settings, nil
	}
	return Serve(t, func(_ context.Context, conn net.Conn) {
		secure := tls.Server(conn, settings)
		if secure.Handshake() != nil {
			return
		}
		behind, err := net.Dial("tcp", broker)
		if err != nil {
			return
		}
		defer behind.Close()
		go func() { _, _ = io.Copy(secure, behind) }()
		_, _ = io.Copy(behind, secure)
	}), latestOffer
}

func TestTrafficCrossesTLS10WithCBCOnBothSides(t *testing.T) {
	t.Parallel()
	ca := NewAuthority(t)
	old := ca.IssueOld(t, "127.0.0.1")
	antique := func() *tls.Config {
		settings := ca.Trust(t, old)
		settings.MinVersion = tls.VersionTLS10
		settings.MaxVersion = tls.VersionTLS10
		settings.CipherSuites = []uint16{tls.TLS_RSA_WITH_AES_128_CBC_SHA}
		settings.InsecureSkipVerify = true // the test's own client cannot verify a certificate without a SAN
		return settings
	}
	broker, _ := tlsRelay(t, mosquitto(t), antique())
	c := Config{Brokers: []string{broker}, Listener: old.Block(""), Upstream: fmt.Sprintf("tls { ca_file = %q }", ca.File)}
	s := start(t, c)
	connect := func() (*Peer, error) { return greetOverTLS(t, s.Address, antique(), Hello(codec.V311, "old")) }
	_, err := connect()
	same(t, "refused without legacy", err != nil, true)
	s.AwaitLog("handshake_failed", "legacy = true in the listener's tls block")

	c.Listener = old.Block("legacy = true")
	s.Reload(c)
	_, err = connect()
	same(t, "with legacy only on the listener", err, error(Refusal(3)))
	s.AwaitLog("older than 1.2", "legacy = true in the upstream's tls block")

	c.Upstream = fmt.Sprintf("tls {\nca_file = %q\nlegacy = true\n}", ca.File)
	s.Reload(c)
	p, err := connect()
	Check(t, err)
	p.Subscribe("echo", 0)
	p.Expect(t, codec.SUBACK)
	for _, size := range []int{0, 1, 15, 16, 17, 16 << 10, 300_000} {
		payload := strings.Repeat("0123456789", size/10+1)[:size]
		p.Publish(codec.Publish{Topic: []byte("echo"), Payload: []byte(payload)})
		same(t, "the echo", string(p.Expect(t, codec.PUBLISH).Body), "\x00\x04echo"+payload)
	}
}

func TestAnUpstreamOffersItsALPNNamesAndNeedsLegacyWithoutASAN(t *testing.T) {
	t.Parallel()
	ca := NewAuthority(t)
	broker, latestOffer := tlsRelay(t, Sink(t, nil), ca.Trust(t, ca.IssueOld(t, "127.0.0.1")))
	with := func(more string) Config {
		return Config{Brokers: []string{broker}, Upstream: fmt.Sprintf("tls {\nca_file = %q\n%s\n}", ca.File, more)}
	}
	s := start(t, with(""))
	_, err := Connect(s.Address, Hello(codec.V311, "first"))
	same(t, "without legacy", err, error(Refusal(3)))
	s.AwaitLog("has no SAN", "legacy = true")
	Becomes(t, "the default names", latestOffer, []string{"mqtt"})
	for setting, want := range map[string][]string{`["a", "b"]`: {"a", "b"}, "[]": nil} {
		s.Reload(with("legacy = true\nalpn = " + setting))
		Dial(t, s.Address, Hello(codec.V311, fmt.Sprint("with", len(want))))
		Becomes(t, "the names", latestOffer, want)
	}
}

func TestATLSUpstreamThatSpeaksPlainMQTTIsNamedInTheLog(t *testing.T) {
	t.Parallel()
	s := start(t, Config{Brokers: []string{mosquitto(t)}, Upstream: "tls {}"})
	_, err := Connect(s.Address, Hello(codec.V311, "device"))
	same(t, "the answer", err, error(Refusal(3)))
	s.AwaitLog("broker_unreachable", "speaks plain MQTT")
}

func TestAReloadClosesAndThenRefusesARevokedCertificate(t *testing.T) {
	t.Parallel()
	ca := NewAuthority(t)
	lostCert := ca.Issue(t, "lost", time.Hour)
	lost := ca.Trust(t, lostCert)
	list := WriteFile(t, "crl.pem", "%s", ca.Revoke(t, time.Hour))
	s := start(t, Config{
		Brokers:  []string{Sink(t, nil)},
		Listener: ca.Issue(t, "127.0.0.1", time.Hour).Block(fmt.Sprintf("client_ca_file = %q\ncrl_file = %q", ca.File, list)),
	})
	kept, err := greetOverTLS(t, s.Address, ca.Trust(t, ca.Issue(t, "kept", time.Hour)), Hello(codec.V5, "kept"))
	Check(t, err)
	revoked, err := greetOverTLS(t, s.Address, lost, Hello(codec.V5, "lost"))
	Check(t, err)

	// The new list has expired, and no signal is sent.
	Check(t, os.Rename(WriteFile(t, "crl.pem", "%s", ca.Revoke(t, -time.Hour, lostCert)), list))
	same(t, "the DISCONNECT's code", revoked.Expect(t, codec.DISCONNECT).Body[0], 0x87)
	s.AwaitLog("certificate_revoked", "client_id=lost")
	s.AwaitLog("a revocation list has expired")
	_, err = greetOverTLS(t, s.Address, lost, Hello(codec.V5, "lost"))
	same(t, "refused from then on", err != nil, true)
	s.AwaitLog("handshake_failed", "is revoked")
	kept.Publish(codec.Publish{Topic: []byte("t"), QoS: 1, ID: 1})
	kept.Expect(t, codec.PUBACK)
}

func TestMosquittoAppliesItsACLByTheCertificatesName(t *testing.T) {
	t.Parallel()
	ca := NewAuthority(t)
	// With an unlimited queue, Mosquitto 2.0.11 closes a client whose message the ACL denies.
	acl := WriteFile(t, "acl", "user admin\ntopic readwrite #\nuser pump-7\ntopic readwrite pumps/7\n")
	s := start(t, Config{
		Brokers:  []string{Mosquitto(t, defaultQueue+"\nacl_file "+acl).Address},
		Listener: "username_from_cert = true\n" + ca.Issue(t, "127.0.0.1", time.Hour).Block(fmt.Sprintf("client_ca_file = %q", ca.File)),
		Top:      "policy \"pumps\" {\nmatch { username = [\"pump-*\"] }\n}",
	})
	device := ca.Trust(t, ca.Issue(t, "pump-7", time.Hour))
	for i, v := range []codec.Version{codec.V31, codec.V311, codec.V5} {
		hello := Hello(v, fmt.Sprint("device", i))
		hello.HasUsername = true
		hello.Username = []byte("admin")
		p, err := greetOverTLS(t, s.Address, device, hello)
		Check(t, err)
		s.AwaitMetric(float64(i+1), "sluice_connections", "pumps")
		p.Subscribe("pumps/+", 0)
		p.Expect(t, codec.SUBACK)
		p.Publish(codec.Publish{Topic: []byte("pumps/8"), QoS: 1, ID: 1})
		p.Expect(t, codec.PUBACK)
		p.Publish(codec.Publish{Topic: []byte("pumps/7")})
		same(t, "the first topic that the broker lets through", string(p.Expect(t, codec.PUBLISH).Body[2:9]), "pumps/7")
	}
}

func TestTheProxyHeaderNamesTheCertificateAsHAProxysDoes(t *testing.T) {
	t.Parallel()
	fields := make(chan tlvparse.PP2SSL, 2)
	broker := Serve(t, func(_ context.Context, conn net.Conn) {
		in := bufio.NewReader(conn)
		header, err := proxyproto.Read(in)
		if err != nil {
			return
		}
		all, _ := header.TLVs()
		if ssl, found := tlvparse.FindSSL(all); found {
			fields <- ssl
			_, _ = conn.Write(new(codec.Connack).Append(nil, codec.V311))
			_, _ = in.WriteTo(io.Discard)
		}
	})
	ca := NewAuthority(t)
	own := ca.Issue(t, "127.0.0.1", time.Hour)
	device := ca.Trust(t, ca.Issue(t, "pump-7", time.Hour))
	c := Config{Brokers: []string{broker}, Upstream: "send_proxy_protocol = true", Listener: own.Block(fmt.Sprintf("client_ca_file = %q", ca.File))}
	s := start(t, c)
	reference := HAProxy(t, broker, fmt.Sprintf("ssl crt %s ca-file %s verify required", own.BothFile, ca.File), "send-proxy-v2-ssl-cn")
	fieldThrough := func(address string) tlvparse.PP2SSL {
		_, err := greetOverTLS(t, address, device, Hello(codec.V311, "device"))
		Check(t, err)
		return await(t, "a header", fields)
	}
	got := fieldThrough(s.Address)
	name, _ := got.ClientCN()
	same(t, "the common name", name, "pump-7")
	same(t, "the SSL field", got, fieldThrough(reference.Address))

	c.Brokers = []string{HAProxy(t, Sink(t, nil), "accept-proxy", "").Address}
	s.Reload(c)
	_, err := greetOverTLS(t, s.Address, device, Hello(codec.V311, "behind"))
	Check(t, err)
}

func TestAWebSocketOnEitherPathHasItsForwardedAddress(t *testing.T) {
	t.Parallel()
	s := start(t, Config{
		Brokers: []string{Sink(t, nil)}, Listener: `websocket { forwarded_for = ["127.0.0.1"] }`,
		Top: "policy \"plant\" {\nmatch { source = [\"203.0.113.9\"] }\n}",
	})
	for i, path := range []string{"/", "/mqtt"} {
		dialer := websocket.Dialer{Subprotocols: []string{"mqtt"}}
		ws, response, err := dialer.Dial("ws://"+s.Address+path, http.Header{"X-Forwarded-For": {"198.51.100.1, 203.0.113.9"}})
		Check(t, err)
		Check(t, response.Body.Close())
		t.Cleanup(func() { _ = ws.Close() })
		Check(t, ws.WriteMessage(websocket.BinaryMessage, new(Hello(codec.V311, fmt.Sprint("web", i))).Append(nil)))
		s.AwaitMetric(float64(i+1), "sluice_connections", "plant")
	}
}
