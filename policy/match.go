package policy

import (
	"net/netip"

	"github.com/mqtt-sluice/sluice/internal/selector"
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
	s := selector.Selector{ClientID: m.ClientID, Username: m.Username, Listener: m.Listener, Cert: m.Cert, Networks: m.Source}
	return s.Fits(selector.Client(c))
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
