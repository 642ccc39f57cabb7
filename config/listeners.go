package config

import (
	"errors"
	"path"
	"strconv"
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
	claim := func(s section, address *string, usualPort string) {
		var err error
		if *address, err = listenAddress(*address, usualPort); err != nil {
			l.fail(s.where("address"), "Invalid address", "%v.", err)
		} else if earlier := taken[plainHost(*address)]; earlier != nil && !strings.HasSuffix(*address, ":0") {
			l.fail(s.where("address"), "Repeated address", "%s is taken at %s.", *address, place(earlier))
		}
		taken[plainHost(*address)] = s.where("address")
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
				if u.Name == listener.Upstream && loops(listener.Address, address) {
					l.fail(s.where("address"), "The listener is its own upstream", "%s leads back here. Give the listener or the broker another port.", address)
				}
			}
		}
		c.Listeners = append(c.Listeners, listener)
	}
	for _, b := range top.blocks["admin"] {
		c.Admin = &Admin{Address: "127.0.0.1"}
		claim(l.decode(b, []setting{parsed("address", &c.Admin.Address, loopbackIfBare), text("token", &c.Admin.Token)}), &c.Admin.Address, adminPort)
	}
}

func (l *loader) listener(b *hcl.Block, upstreams hcl.Blocks) (Listener, section) {
	c := defaultListener(b.Labels[0])
	c.Address = ":"
	s := l.decode(b, []setting{
		text("address", &c.Address), text("upstream", &c.Upstream),
		duration("connect_timeout", &c.ConnectTimeout, time.Millisecond, longest),
	}, "tls", "websocket", "proxy_protocol")
	switch {
	case s.has("upstream"):
		l.refers(s.where("upstream"), "upstream", c.Upstream, upstreams)
	case len(upstreams) == 1:
		c.Upstream = upstreams[0].Labels[0]
	case len(upstreams) > 1:
		l.fail(s.at, "Missing upstream", "There are several, so name one: upstream = %q.", upstreams[0].Labels[0])
	}
	for _, b := range s.blocks["tls"] {
		t, before := &ListenerTLS{}, len(l.found)
		c.TLS = t
		l.decode(b, []setting{l.file(b, "cert_file", &t.CertFile), l.file(b, "key_file", &t.KeyFile), l.file(b, "client_ca_file", &t.ClientCAFile)})
		l.checkCertificates(b, before, true, t.CertFile, t.KeyFile, t.ClientCAFile)
	}
	for _, b := range s.blocks["websocket"] {
		c.WebSocket = &WebSocket{Path: "/mqtt"}
		l.decode(b, []setting{parsed("path", &c.WebSocket.Path, urlPath), listOf("origins", &c.WebSocket.Origins, origin)})
	}
	for _, b := range s.blocks["proxy_protocol"] {
		before := len(l.found)
		c.ProxyProtocol = &ProxyProtocol{}
		if l.decode(b, []setting{listOf("trusted", &c.ProxyProtocol.Trusted, network)}); len(c.ProxyProtocol.Trusted) == 0 && len(l.found) == before {
			l.fail(&b.DefRange, "Missing trusted", `Name the load balancers whose headers are believed: trusted = ["192.0.2.0/24"].`)
		}
	}
	return c, s
}

// checkCertificates loads a tls block's files, unless it has had errors since there were before.
func (l *loader) checkCertificates(b *hcl.Block, before int, needsOwn bool, certFile, keyFile, caFile string) {
	if len(l.found) > before {
		return
	}
	if (certFile == "") != (keyFile == "") || needsOwn && certFile == "" {
		l.fail(&b.DefRange, "Missing cert_file or key_file", "A certificate needs both.")
	} else if _, err := certs.Config(certFile, keyFile, caFile); err != nil {
		l.fail(&b.DefRange, "Unusable certificate", "%v.", err)
	}
}

// loopbackIfBare keeps an admin port that is given only by its number off the network.
func loopbackIfBare(s string) (string, error) {
	if _, err := strconv.Atoi(squeeze(s)); err == nil {
		return "127.0.0.1:" + squeeze(s), nil
	}
	return s, nil
}

func urlPath(s string) (string, error) {
	return "/" + strings.TrimPrefix(strings.TrimSpace(s), "/"), nil
}

func origin(s string) (string, error) {
	s = strings.TrimSuffix(squeeze(s), "/")
	if _, err := path.Match(s, ""); err != nil || s == "" {
		return "", errors.New(`write an origin as "https://app.example.com" or "*.example.com"`)
	}
	return s, nil
}
