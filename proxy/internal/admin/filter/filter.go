// Package filter chooses the clients that an operator asks about.
package filter

import (
	"net/netip"
	"slices"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/policy"
)

// Filter is an adminapi.Filter, made ready for use.
type Filter struct {
	names       policy.Match
	networks    []netip.Prefix
	sourceGlobs []string
}

// New reads each source as a network if it is one, and as a glob otherwise.
func New(f adminapi.Filter) Filter {
	ready := Filter{names: policy.Match{ClientID: f.ClientID, Username: f.Username}}
	for _, source := range f.Source {
		if network, err := netip.ParsePrefix(source); err == nil {
			ready.networks = append(ready.networks, network)
		} else {
			ready.sourceGlobs = append(ready.sourceGlobs, source)
		}
	}
	return ready
}

// Fits reports whether the filter chooses a client.
func (f *Filter) Fits(clientID, username string, source netip.Addr) bool {
	return f.names.Fits(policy.Client{ID: clientID, Username: username}) && f.fitsSource(source.Unmap())
}

func (f *Filter) fitsSource(source netip.Addr) bool {
	if len(f.networks) == 0 && len(f.sourceGlobs) == 0 {
		return true
	}
	if slices.ContainsFunc(f.networks, func(n netip.Prefix) bool { return n.Contains(source.WithZone("")) }) {
		return true
	}
	return len(f.sourceGlobs) > 0 && Globs(f.sourceGlobs, source.String())
}

// Globs reports whether one of the globs matches a text, or there are none.
func Globs(globs []string, text string) bool {
	return policy.Match{ClientID: globs}.Fits(policy.Client{ID: text})
}
