package config

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

const (
	mqttPort  = "1883"
	tlsPort   = "8883"
	adminPort = "9883"
)

var hostName = regexp.MustCompile(`^[\w.-]*$`)

// severalAddresses is the error for a list that was given as one address.
type severalAddresses []string

func (s severalAddresses) Error() string {
	return "it takes one address, without a comma or another separator, and not " + showList(s)
}

// pathError is the error for an address that goes on after its host and port.
type pathError struct{ authority, path string }

func (e pathError) Error() string {
	return fmt.Sprintf("an address has no path: write %q, without %q", e.authority, e.path)
}

// isSpacedList reports whether s is several words with a port each. "host 1883" is not.
func isSpacedList(s string) bool {
	words := strings.Fields(s)
	return len(words) > 1 && !slices.ContainsFunc(words, func(word string) bool { return strings.Index(strings.TrimSuffix(word, ":"), ":") < 1 })
}

// bracketed rewrites an IPv6 address that is followed by a port as [ADDRESS]:PORT. It returns "" for anything else.
func bracketed(s string) string {
	colon := strings.LastIndex(s, ":")
	if colon < 0 || !isInteger(s[colon+1:]) {
		return ""
	}
	host := s[:colon]
	if host == ":" { // in "::1883" one colon serves twice
		host = "::"
	}
	ip, err := netip.ParseAddr(host)
	if err != nil || !ip.Is6() {
		return ""
	}
	return net.JoinHostPort(host, s[colon+1:])
}

// hostPort splits an address that may have a scheme and may lack a port. With a pathError it still returns the scheme.
func hostPort(s string) (scheme, host, port string, err error) {
	rest := strings.TrimSpace(s)
	if strings.Contains(rest, "@") {
		return "", "", "", errors.New("an address takes no username or password: each client sends its own")
	}
	if strings.ContainsAny(rest, ",;") || isSpacedList(rest) {
		return "", "", "", severalAddresses(splitList(rest))
	}
	if before, after, ok := strings.Cut(rest, "://"); ok {
		scheme = strings.ToLower(before)
		rest = strings.TrimSuffix(after, "/")
	}
	if authority, path, ok := strings.Cut(rest, "/"); ok {
		return scheme, "", "", pathError{authority: authority, path: "/" + path}
	}
	host, port, err = net.SplitHostPort(rest)
	if err != nil { // there is no port, or the check of the host will fail
		host = strings.Trim(rest, "[]")
		port = ""
	}
	if !isHost(host) && bracketed(rest) != "" {
		return "", "", "", fmt.Errorf("an IPv6 address goes in brackets before its port: write %q", bracketed(rest))
	}
	if rest == "" || !isHost(host) {
		return "", "", "", fmt.Errorf("%q is not an address: write HOST or HOST:PORT", s)
	}
	if _, err := strconv.ParseUint(port, 10, 16); err != nil && port != "" {
		return "", "", "", fmt.Errorf("the port in %q is not from 0 to 65535", s)
	}
	return scheme, host, port, nil
}

// isHost reports whether s is an IP address, a host name or empty.
func isHost(s string) bool {
	_, err := netip.ParseAddr(s)
	return err == nil || hostName.MatchString(s)
}

func isInteger(s string) bool {
	_, err := strconv.Atoi(s)
	return err == nil
}

func isPlainScheme(scheme string) bool { return scheme == "" || scheme == "mqtt" || scheme == "tcp" }

func isTLSScheme(scheme string) bool { return scheme == "mqtts" || scheme == "ssl" || scheme == "tls" }

func isWebSocketScheme(scheme string) bool { return scheme == "ws" || scheme == "wss" }

// brokerAddress returns HOST:PORT, and whether its scheme asks for TLS.
func brokerAddress(s string, hasTLS bool) (address string, secure bool, err error) {
	scheme, host, port, err := hostPort(s)
	var several severalAddresses
	switch {
	case errors.As(err, &several):
		return "", false, fmt.Errorf(`%q is not one address. Several brokers are a list in a configuration file: `+
			`addresses = %s, or from one variable addresses = split(",", env("BROKERS"))`, s, showList(several))
	case isWebSocketScheme(scheme):
		return "", false, fmt.Errorf(`a broker is reached by mqtt:// or mqtts://, not %s://. Give its MQTT port, as "HOST:1883". `+
			`Clients can still use WebSocket, on a listener with a websocket block`, scheme)
	case err != nil:
		return "", false, err
	}
	secure = isTLSScheme(scheme)
	switch {
	case !secure && !isPlainScheme(scheme):
		return "", false, fmt.Errorf("a broker is reached by mqtt:// or mqtts://, not %s://", scheme)
	case host == "" || isInteger(host) || port == "0":
		return "", false, fmt.Errorf("%q names no broker: write HOST or HOST:PORT", s)
	case port == "" && (secure || hasTLS):
		port = tlsPort
	case port == "":
		port = mqttPort
	}
	return net.JoinHostPort(host, port), secure, nil
}

// listenAddress returns HOST:PORT. A number alone is a port on every interface.
func listenAddress(s, defaultPort string) (string, error) {
	if isInteger(strings.TrimSpace(s)) {
		s = ":" + strings.TrimSpace(s)
	}
	scheme, host, port, err := hostPort(s)
	var withPath pathError
	hasPath := errors.As(err, &withPath)
	otherScheme := !isPlainScheme(scheme) && scheme != "http"
	switch {
	case otherScheme && defaultPort == adminPort:
		err = fmt.Errorf(`the admin port speaks plain HTTP: write "HOST:PORT", without %s:// or a path`, scheme)
	case isWebSocketScheme(scheme) && hasPath:
		err = webSocketListenerError(scheme, withPath.authority, withPath.path)
	case isWebSocketScheme(scheme):
		err = webSocketListenerError(scheme, net.JoinHostPort(host, cmp.Or(port, defaultPort)), "/mqtt")
	case otherScheme:
		err = fmt.Errorf("leave out %s://: it is the tls and websocket blocks that say what a listener speaks", scheme)
	}
	if port == "" {
		port = defaultPort
	}
	return net.JoinHostPort(host, port), err
}

// webSocketListenerError shows the listener that a WebSocket URL stands for.
func webSocketListenerError(scheme, address, path string) error {
	blocks := fmt.Sprintf("websocket { path = %q }", path)
	if scheme == "wss" {
		blocks += " and a tls block"
	}
	return fmt.Errorf("leave out %s://: in a configuration file, give the listener address = %q with %s", scheme, address, blocks)
}

// isOwnUpstream reports whether a broker's address leads back to a listener. It looks up no names,
// so it finds only the obvious cases.
func isOwnUpstream(listen, broker string) bool {
	ownHost, ownPort, _ := net.SplitHostPort(listen)
	host, port, _ := net.SplitHostPort(broker)
	if port != ownPort {
		return false
	}
	if normalizeHost(host) == normalizeHost(ownHost) {
		return true
	}
	listensEverywhere := ownHost == "" || ownHost == "0.0.0.0" || ownHost == "::"
	brokerIsLoopback := normalizeHost(host) == "127.0.0.1" || host == "::1"
	return listensEverywhere && brokerIsLoopback
}

// normalizeHost makes two spellings of one host, with or without a port, compare equal.
func normalizeHost(s string) string {
	return strings.Replace(strings.ToLower(s), "localhost", "127.0.0.1", 1)
}

// network parses a CIDR prefix, or an IP address as a network of one.
func network(s string) (netip.Prefix, error) {
	s = strings.TrimSpace(s)
	p, err := netip.ParsePrefix(s)
	if a, addrErr := netip.ParseAddr(s); addrErr == nil {
		p = netip.PrefixFrom(a, a.BitLen())
		err = nil
	}
	if err != nil && strings.Contains(s, ",") {
		return p, fmt.Errorf(`%q is not one network: write %s, or split(",", env("NAME")) for a list in a variable`, s, showList(splitList(s)))
	}
	if err != nil {
		return p, fmt.Errorf("%q is neither an IP address nor a network such as \"192.0.2.0/24\"", s)
	}
	if p.Addr().Is4In6() && p.Bits() >= 96 { // clients' addresses are compared in their IPv4 form
		p = netip.PrefixFrom(p.Addr().Unmap(), p.Bits()-96)
	}
	return p.Masked(), nil
}
