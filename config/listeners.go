package config

import (
	"errors"
	"path"
	"strings"
	"time"

	"github.com/hashicorp/hcl/v2"

	"github.com/mqtt-sluice/sluice/internal/certs"
)

func defaultListener(name string) Listener {
	return Listener{Name: name, ConnectTimeout: 10 * time.Second}
}

// ports decodes every block that binds a socket.
func (l *loader) ports(c *Config, top section) {
	taken := map[string]*hcl.Range{}
	// claim completes a block's address, and checks that no earlier block has the same.
	claim := func(s section, address *string, defaultPort string) {
		var err error
		*address, err = listenAddress(*address, defaultPort)
		earlier := taken[normalizeHost(*address)]
		anyFreePort := strings.HasSuffix(*address, ":0")
		if err != nil {
			l.fail(s.where("address"), "Invalid address", "%v.", err)
		} else if earlier != nil && !anyFreePort {
			l.fail(s.where("address"), "Repeated address", "%s is taken at %s.", *address, place(earlier))
		}
		taken[normalizeHost(*address)] = s.where("address")
	}
	for _, b := range top.blocks["listener"] {
		listener, s := l.listener(b, top.blocks["upstream"])
		if listener.TLS == nil {
			claim(s, &listener.Address, mqttPort)
		} else {
			claim(s, &listener.Address, tlsPort)
		}
		for _, u := range c.Upstreams {
			for _, address := range u.Addresses {
				if u.Name == listener.Upstream && isOwnUpstream(listener.Address, address) {
					l.fail(s.where("address"), "The listener is its own upstream", "%s leads back here. Give the listener or the broker another port.", address)
				}
			}
		}
		c.Listeners = append(c.Listeners, listener)
	}
	for _, b := range top.blocks["admin"] {
		c.Admin = &Admin{Address: "127.0.0.1"}
		s := l.decode(b, []setting{
			parsed("address", &c.Admin.Address, loopbackIfBare), text("token", &c.Admin.Token), flag("pprof", &c.Admin.Pprof),
		})
		claim(s, &c.Admin.Address, adminPort)
	}
}

func (l *loader) listener(b *hcl.Block, upstreams hcl.Blocks) (Listener, section) {
	c := defaultListener(b.Labels[0])
	c.Address = ":"
	s := l.decode(b, []setting{
		text("address", &c.Address), text("upstream", &c.Upstream),
		duration("connect_timeout", &c.ConnectTimeout, time.Millisecond, maxDuration),
		flag("username_from_cert", &c.UsernameFromCert),
	}, "tls", "websocket", "proxy_protocol")
	switch {
	case s.has("upstream"):
		l.checkReference(s.where("upstream"), "upstream", c.Upstream, upstreams)
	case len(upstreams) == 1:
		c.Upstream = upstreams[0].Labels[0]
	case len(upstreams) > 1:
		l.fail(s.at, "Missing upstream", "There are several, so name one: upstream = %q.", upstreams[0].Labels[0])
	}
	for _, b := range s.blocks["tls"] {
		c.TLS = l.listenerTLS(b)
	}
	verifiesClients := c.TLS != nil && c.TLS.ClientCAFile != ""
	if c.UsernameFromCert && !verifiesClients {
		l.fail(s.where("username_from_cert"), "Missing client_ca_file", `username_from_cert needs verified certificates: add client_ca_file = "ca.pem" to the listener's tls block.`)
	}
	for _, b := range s.blocks["websocket"] {
		c.WebSocket = l.webSocket(b)
	}
	for _, b := range s.blocks["proxy_protocol"] {
		before := len(l.found)
		c.ProxyProtocol = &ProxyProtocol{}
		l.decode(b, []setting{listOf("trusted", &c.ProxyProtocol.Trusted, network)})
		if len(c.ProxyProtocol.Trusted) == 0 && !l.foundSince(before) {
			l.fail(&b.DefRange, "Missing trusted", `Name the load balancers whose headers are believed: trusted = ["192.0.2.0/24"].`)
		}
	}
	return c, s
}

func (l *loader) listenerTLS(b *hcl.Block) *ListenerTLS {
	before := len(l.found)
	t := new(ListenerTLS)
	s := l.decode(b, []setting{
		l.file(b, "cert_file", &t.CertFile), l.file(b, "key_file", &t.KeyFile), l.file(b, "client_ca_file", &t.ClientCAFile),
		l.file(b, "crl_file", &t.CRLFile), flag("legacy", &t.Legacy),
	})
	l.checkCertificates(b, before, true, t.CertFile, t.KeyFile, t.ClientCAFile)
	if t.CRLFile != "" && !l.foundSince(before) {
		l.checkRevocations(s.where("crl_file"), t)
	}
	return t
}

func (l *loader) checkRevocations(at *hcl.Range, t *ListenerTLS) {
	if t.ClientCAFile == "" {
		l.fail(at, "Missing client_ca_file", `crl_file revokes clients' certificates, so name their authorities: client_ca_file = "ca.pem".`)
		return
	}
	if _, err := certs.LoadRevocations(t.CRLFile, t.ClientCAFile); err != nil {
		l.fail(at, "Unusable crl_file", "%v.", err)
	}
}

func (l *loader) webSocket(b *hcl.Block) *WebSocket {
	w := &WebSocket{Path: "/mqtt"}
	s := l.decode(b, []setting{
		parsed("path", &w.Path, urlPath), listOf("origins", &w.Origins, origin), listOf("forwarded_for", &w.ForwardedFor, network),
	})
	w.AlsoRoot = !s.has("path")
	return w
}

// checkCertificates loads a tls block's files. It does nothing if decoding the block, which began when the
// loader had before diagnostics, has already failed.
func (l *loader) checkCertificates(b *hcl.Block, before int, certRequired bool, certFile, keyFile, caFile string) {
	if l.foundSince(before) {
		return
	}
	halfOfPair := (certFile == "") != (keyFile == "")
	if halfOfPair || (certRequired && certFile == "") {
		l.fail(&b.DefRange, "Missing cert_file or key_file", "A certificate needs both.")
	} else if _, err := certs.Config(certFile, keyFile, caFile); err != nil {
		l.fail(&b.DefRange, "Unusable certificate", "%v.", err)
	}
}

// loopbackIfBare keeps an admin port that is given only by its number off the network.
func loopbackIfBare(s string) (string, error) {
	if isInteger(foldValue(s)) {
		return "127.0.0.1:" + foldValue(s), nil
	}
	return s, nil
}

func urlPath(s string) (string, error) {
	return "/" + strings.TrimPrefix(strings.TrimSpace(s), "/"), nil
}

func origin(s string) (string, error) {
	s = strings.TrimSuffix(foldValue(s), "/")
	if _, err := path.Match(s, ""); err != nil || s == "" {
		return "", errors.New(`write an origin as "https://app.example.com" or "*.example.com"`)
	}
	return s, nil
}
