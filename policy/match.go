package policy

import (
	"net/netip"
	"slices"
	"strings"
)

// Client is what is known of a client when its policy is chosen.
type Client struct {
	ID       string
	Username string
	Listener string
	Source   netip.Addr
	// CertNames are the common name, first, and the SANs of a verified client certificate.
	CertNames []string
}

// Match selects clients. Every list that is not empty must fit, by any one of its entries.
// The strings are globs, in which * stands for any run of characters, slashes included.
type Match struct {
	ClientID []string
	Username []string
	Listener []string
	Source   []netip.Prefix
	Cert     []string
}

// Fits reports whether m selects c.
func (m Match) Fits(c Client) bool {
	names := anyGlob(m.ClientID, c.ID) && anyGlob(m.Username, c.Username) && anyGlob(m.Listener, c.Listener)
	return names && anyGlob(m.Cert, c.CertNames...) && anyNetwork(m.Source, c.Source)
}

// Set is the policies of one configuration.
type Set struct {
	// Matched are tried in order.
	Matched []*Policy
	// Default is for clients that no other policy matches.
	Default *Policy
}

// Select returns the first policy that matches c.
func (s Set) Select(c Client) *Policy {
	for _, p := range s.Matched {
		if p.Match.Fits(c) {
			return p
		}
	}
	return s.Default
}

// anyNetwork reports whether one of the networks contains the address, or there are no networks.
func anyNetwork(networks []netip.Prefix, address netip.Addr) bool {
	// A prefix contains no address with a zone, and an IPv4 prefix none that is mapped into IPv6.
	address = address.Unmap().WithZone("")
	return len(networks) == 0 || slices.ContainsFunc(networks, func(p netip.Prefix) bool { return p.Contains(address) })
}

// anyGlob reports whether one of the patterns matches one of the names, or there are no patterns.
func anyGlob(patterns []string, names ...string) bool {
	for _, pattern := range patterns {
		for _, name := range names {
			if glob(pattern, name) {
				return true
			}
		}
	}
	return len(patterns) == 0
}

// glob matches the text before the first * at the start of the name, the text after the last at its end, and each
// piece between at its first occurrence. It never backtracks, so a client cannot choose a name that is slow to match.
func glob(pattern, name string) bool {
	piece, pattern, hasStar := strings.Cut(pattern, "*")
	if !hasStar {
		return piece == name
	}
	name, found := strings.CutPrefix(name, piece)
	for found {
		piece, pattern, hasStar = strings.Cut(pattern, "*")
		if !hasStar {
			return strings.HasSuffix(name, piece)
		}
		_, name, found = strings.Cut(name, piece)
	}
	return false
}
