// Package ban keeps the operator's bans, and shares them with the other replicas through Redis. It knows nothing of connections.
package ban

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/internal/selector"
	"github.com/mqtt-sluice/sluice/policy"
)

// Target is a selector that has been checked. Its Source has one spelling, so equal targets have equal selectors.
type Target struct {
	adminapi.Selector
	network netip.Prefix
}

// NewTarget checks a selector. It refuses one that would fit every client.
func NewTarget(s adminapi.Selector) (Target, error) {
	t := Target{Selector: s}
	t.Glob = s.Glob && strings.Contains(s.ClientID+s.Username, "*")
	if s.ClientID == "" && s.Username == "" && s.Source == "" {
		return Target{}, errors.New("say whom it is for, with client_id, username or source")
	}
	if s.Source != "" {
		network, err := parseNetwork(s.Source)
		if err != nil {
			return Target{}, err
		}
		t.network = network
		t.Source = network.String()
		if network.IsSingleIP() {
			t.Source = network.Addr().String()
		}
	}
	if !t.narrows(t.ClientID) && !t.narrows(t.Username) && t.network.Bits() <= 0 {
		return Target{}, errors.New("that would fit every client: to let nobody in, give the default policy deny = true")
	}
	return t, nil
}

// narrows reports whether a name leaves some clients out.
func (t Target) narrows(name string) bool {
	if t.Glob {
		name = strings.Trim(name, "*")
	}
	return name != ""
}

func parseNetwork(s string) (netip.Prefix, error) {
	network, err := netip.ParsePrefix(s)
	if address, addressErr := netip.ParseAddr(s); addressErr == nil {
		network = netip.PrefixFrom(address, address.BitLen())
	} else if err != nil {
		return network, fmt.Errorf("source is an IP address without a port, or a network such as 192.0.2.0/24, not %.60q", s)
	}
	if network.Addr().Is4In6() && network.Bits() >= 96 { // clients' addresses are compared in their IPv4 form
		network = netip.PrefixFrom(network.Addr().Unmap(), network.Bits()-96)
	}
	return network.Masked(), nil
}

// Fits reports whether the target selects a client.
func (t Target) Fits(c policy.Client) bool {
	s := selector.Selector{Exact: !t.Glob}
	if t.ClientID != "" {
		s.ClientID = []string{t.ClientID}
	}
	if t.Username != "" {
		s.Username = []string{t.Username}
	}
	if t.network.IsValid() {
		s.Networks = []netip.Prefix{t.network}
	}
	return s.Fits(selector.Client(c))
}

// key names the target, here and in Redis.
func (t Target) key() string {
	return fmt.Sprintf("%x", sha256.Sum256(fmt.Appendf(nil, "%x %x %s %t", t.ClientID, t.Username, t.Source, t.Glob)))
}
