package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
)

const (
	mqttPort  = "1883"
	tlsPort   = "8883"
	adminPort = "9883"
)

var hostName = regexp.MustCompile(`^[\w.-]*$`)

// hostPort splits an address that may have a scheme and may lack a port.
func hostPort(s string) (scheme, host, port string, err error) {
	rest := strings.TrimSpace(s)
	if strings.Contains(rest, "@") {
		return "", "", "", errors.New("an address takes no username or password: each client sends its own")
	}
	if before, after, ok := strings.Cut(rest, "://"); ok {
		scheme, rest = strings.ToLower(before), strings.TrimSuffix(after, "/")
	}
	if host, port, err = net.SplitHostPort(rest); err != nil {
		host, port = strings.Trim(rest, "[]"), ""
	}
	if _, err := netip.ParseAddr(host); err != nil && !hostName.MatchString(host) || rest == "" {
		return "", "", "", fmt.Errorf("%q is not an address: write HOST or HOST:PORT", s)
	}
	if _, err := strconv.ParseUint(port, 10, 16); err != nil && port != "" {
		return "", "", "", fmt.Errorf("the port in %q is not from 0 to 65535", s)
	}
	return scheme, host, port, nil
}

// brokerAddress returns HOST:PORT, and whether its scheme asks for TLS.
func brokerAddress(s string, hasTLS bool) (address string, secure bool, err error) {
	scheme, host, port, err := hostPort(s)
	secure = scheme == "mqtts" || scheme == "ssl" || scheme == "tls"
	switch _, numeric := strconv.Atoi(host); {
	case err != nil:
		return "", false, err
	case !secure && scheme != "" && scheme != "mqtt" && scheme != "tcp":
		return "", false, fmt.Errorf("a broker is reached by mqtt:// or mqtts://, not %s://", scheme)
	case host == "" || numeric == nil || port == "0":
		return "", false, fmt.Errorf("%q names no broker: write HOST or HOST:PORT", s)
	case port == "" && (secure || hasTLS):
		port = tlsPort
	case port == "":
		port = mqttPort
	}
	return net.JoinHostPort(host, port), secure, nil
}

func listenAddress(s, usualPort string) (string, error) {
	if _, err := strconv.Atoi(strings.TrimSpace(s)); err == nil {
		s = ":" + strings.TrimSpace(s)
	}
	scheme, host, port, err := hostPort(s)
	if err == nil && scheme != "" && scheme != "mqtt" && scheme != "tcp" && scheme != "http" {
		err = fmt.Errorf("leave out %s://: it is the tls and websocket blocks that say what a listener speaks", scheme)
	}
	if port == "" {
		port = usualPort
	}
	return net.JoinHostPort(host, port), err
}

// loops reports whether a broker's address plainly leads back to a listener.
func loops(listen, broker string) bool {
	ownHost, ownPort, _ := net.SplitHostPort(listen)
	host, port, _ := net.SplitHostPort(broker)
	everywhere := ownHost == "" || ownHost == "0.0.0.0" || ownHost == "::"
	return port == ownPort && (plainHost(host) == plainHost(ownHost) || everywhere && (plainHost(host) == "127.0.0.1" || host == "::1"))
}

func plainHost(s string) string {
	return strings.Replace(strings.ToLower(s), "localhost", "127.0.0.1", 1)
}

func network(s string) (netip.Prefix, error) {
	s = strings.TrimSpace(s)
	p, err := netip.ParsePrefix(s)
	if a, e := netip.ParseAddr(s); e == nil {
		p, err = netip.PrefixFrom(a, a.BitLen()), nil
	}
	if err != nil {
		return p, fmt.Errorf("%q is neither an IP address nor a network such as \"192.0.2.0/24\"", s)
	}
	if p.Addr().Is4In6() && p.Bits() >= 96 { // clients' addresses are compared in their IPv4 form
		p = netip.PrefixFrom(p.Addr().Unmap(), p.Bits()-96)
	}
	return p.Masked(), nil
}
