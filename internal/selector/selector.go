// Package selector decides whether a client is among those that a policy, a ban or an operator's question names.
// It knows nothing of what then happens to the client.
package selector

import (
	"net/netip"
	"slices"
)

// Client is what a selector looks at. It has the fields of policy.Client, which converts to it.
type Client struct {
	ID        string
	Username  string
	Listener  string
	Source    netip.Addr
	CertNames []string
}

// Selector selects clients. Every list that is not empty must fit, by any one of its entries.
// The zero value selects every client.
type Selector struct {
	ClientID, Username, Listener, Cert []string
	// Exact makes a * in those four lists stand for itself. Without it their entries are globs.
	Exact bool

	// Networks and SourceGlobs count as one list. The globs are matched against the address, without a port.
	Networks    []netip.Prefix
	SourceGlobs []string
}

// Parse returns the selector for an operator's globs. A source that can be read as a network is taken as one.
func Parse(clientIDs, usernames, sources []string) Selector {
	s := Selector{ClientID: clientIDs, Username: usernames}
	for _, source := range sources {
		if network, err := netip.ParsePrefix(source); err == nil {
			s.Networks = append(s.Networks, network)
		} else {
			s.SourceGlobs = append(s.SourceGlobs, source)
		}
	}
	return s
}

// Fits reports whether s selects c.
func (s *Selector) Fits(c Client) bool {
	names := s.fitsName(s.ClientID, c.ID) && s.fitsName(s.Username, c.Username) && s.fitsName(s.Listener, c.Listener)
	return names && s.fitsName(s.Cert, c.CertNames...) && s.fitsSource(c.Source)
}

func (s *Selector) fitsName(wanted []string, names ...string) bool {
	if len(wanted) == 0 {
		return true
	}
	if s.Exact {
		return slices.ContainsFunc(names, func(name string) bool { return slices.Contains(wanted, name) })
	}
	return AnyGlob(wanted, names...)
}

func (s *Selector) fitsSource(source netip.Addr) bool {
	if len(s.Networks) == 0 && len(s.SourceGlobs) == 0 {
		return true
	}
	// A prefix contains no address with a zone, and an IPv4 prefix none that is mapped into IPv6.
	source = source.Unmap()
	withoutZone := source.WithZone("")
	if slices.ContainsFunc(s.Networks, func(n netip.Prefix) bool { return n.Contains(withoutZone) }) {
		return true
	}
	return len(s.SourceGlobs) > 0 && AnyGlob(s.SourceGlobs, source.String())
}
