package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/hcl/v2"
)

const defaultMinInflight = 16

func defaultUpstream(name string) Upstream {
	return Upstream{
		Name: name, Balance: BalanceHash, Protocol: ProtocolAuto, MaximumQoS: 2, AckTimeout: time.Minute,
		Properties: PropertiesDrop, Sessions: SessionsBroker, MaxInflight: 1024, ConnectWait: 20 * time.Second,
		MaxInflightBytes: 8 << 20, Adaptive: &Adaptive{MinInflight: defaultMinInflight}, MaxConnecting: 256,
		AutoBackpressure: new(DefaultAutoBackpressure()),
	}
}

func (l *loader) upstream(b *hcl.Block, clustered bool) Upstream {
	before := len(l.found)
	u := defaultUpstream(b.Labels[0])
	var addresses []string
	s := l.decode(b, append([]setting{
		listOf("addresses", &addresses, verbatim),
		keyword("balance", &u.Balance, "hash", "failover"),
		flag("send_proxy_protocol", &u.SendProxyProtocol),
		keyword("protocol", &u.Protocol, "auto", "3.1", "3.1.1", "5"),
		integer("maximum_qos", &u.MaximumQoS, 0, 2),
		duration("ack_timeout", &u.AckTimeout, 0, maxDuration),
		keyword("properties", &u.Properties, "drop", "reject", "envelope"),
		keyword("sessions", &u.Sessions, "broker", "local", "shared"),
		flag("shared_subscriptions", &u.SharedSubscriptions),
		integer("max_inflight", &u.MaxInflight, 1, maxCount),
		size("max_inflight_bytes", &u.MaxInflightBytes, 0, maxBytes),
		integer("max_connecting", &u.MaxConnecting, 0, maxCount),
		perSecond("connects_per_second", &u.ConnectsPerSecond),
		integer("connect_burst", &u.ConnectBurst, 1, maxCount),
		duration("connect_wait", &u.ConnectWait, 0, maxDuration),
		integer("max_connections", &u.MaxConnections, 0, maxCount),
	}, rateSettings(&u.Rates)...), "tls", "adaptive", "auto_backpressure")
	if len(addresses) == 0 && !l.foundSince(before) {
		l.fail(s.where("addresses"), "Missing addresses", `Name the broker: addresses = ["HOST:1883"].`)
	}
	l.checkRates(s, &u.Rates)
	l.needsRate(s, "connect_burst", "connects_per_second", u.ConnectsPerSecond)
	for _, b := range s.blocks["tls"] {
		u.TLS = l.upstreamTLS(b)
	}
	u.Adaptive.MinInflight = min(defaultMinInflight, u.MaxInflight)
	for _, b := range s.blocks["adaptive"] {
		l.adaptive(b, &u)
	}
	for _, b := range s.blocks["auto_backpressure"] {
		l.autoBackpressure(b, &u)
	}
	if err := u.setAddresses(addresses); err != nil {
		l.fail(s.where("addresses"), "Invalid addresses", "%v.", err)
	}
	switch {
	case u.Sessions == SessionsShared && !clustered:
		l.fail(s.where("sessions"), "Shared sessions without a cluster", `Add cluster { redis = "redis://…" }, or for one sluice use "local".`)
	case u.Sessions == SessionsLocal && clustered:
		l.fail(s.where("sessions"), "Local sessions in a cluster", `One replica would wipe a session that was resumed on another. Use "shared".`)
	}
	return u
}

// adaptive decodes an adaptive block over the defaults.
func (l *loader) adaptive(b *hcl.Block, u *Upstream) {
	enabled := true
	s := l.decode(b, []setting{
		flag("enabled", &enabled),
		duration("target_latency", &u.Adaptive.TargetLatency, time.Microsecond, maxDuration),
		integer("min_inflight", &u.Adaptive.MinInflight, 1, u.MaxInflight),
	})
	if !enabled {
		u.Adaptive = nil
		l.warnIfDisabled(s)
	}
}

// setAddresses completes and checks the addresses. Without a tls block, a scheme such as mqtts:// on all of them turns TLS on.
func (u *Upstream) setAddresses(given []string) error {
	hasTLS := u.TLS != nil
	secured := 0
	for _, s := range given {
		address, secure, err := brokerAddress(s, hasTLS)
		if err != nil {
			return err
		}
		if slices.Contains(u.Addresses, address) {
			return fmt.Errorf("%s is there twice", address)
		}
		u.Addresses = append(u.Addresses, address)
		if secure {
			secured++
		}
	}
	if secured > 0 && !hasTLS {
		u.TLS = new(UpstreamTLS)
		if secured < len(given) {
			return fmt.Errorf("only %d of %d ask for TLS, and an upstream uses it for all or none", secured, len(given))
		}
	}
	return nil
}

func (l *loader) upstreamTLS(b *hcl.Block) *UpstreamTLS {
	before := len(l.found)
	t := new(UpstreamTLS)
	var alpn []string
	s := l.decode(b, []setting{
		l.file(b, "ca_file", &t.CAFile), l.file(b, "cert_file", &t.CertFile), l.file(b, "key_file", &t.KeyFile),
		text("server_name", &t.ServerName), flag("insecure_skip_verify", &t.InsecureSkipVerify),
		flag("legacy", &t.Legacy), listOf("alpn", &alpn, protocolName),
	})
	if s.has("alpn") {
		t.ALPN = &alpn
	}
	l.checkCertificates(b, before, false, t.CertFile, t.KeyFile, t.CAFile)
	return t
}

// protocolName checks a name for ALPN, which gives its length one byte.
func protocolName(s string) (string, error) {
	s = strings.TrimSpace(s)
	if s == "" || len(s) > 255 {
		return "", errors.New("a name has from 1 to 255 bytes; to offer none, write alpn = []")
	}
	return s, nil
}
