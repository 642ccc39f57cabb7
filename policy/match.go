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
	source := c.Source.Unmap().WithZone("")
	return anyGlob(m.ClientID, c.ID) && anyGlob(m.Username, c.Username) &&
		anyGlob(m.Listener, c.Listener) && anyGlob(m.Cert, c.CertNames...) &&
		(len(m.Source) == 0 || slices.ContainsFunc(m.Source, func(p netip.Prefix) bool { return p.Contains(source) }))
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

// glob never backtracks, so a client cannot choose a name that is slow to match.
func glob(pattern, name string) bool {
	head, pattern, wild := strings.Cut(pattern, "*")
	if !wild {
		return head == name
	}
	name, ok := strings.CutPrefix(name, head)
	for ok {
		if head, pattern, wild = strings.Cut(pattern, "*"); !wild {
			return strings.HasSuffix(name, head)
		}
		_, name, ok = strings.Cut(name, head)
	}
	return false
}
