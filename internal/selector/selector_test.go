package selector

import (
	"net/netip"
	"testing"
)

var pump = Client{
	ID: "pump-7", Username: "plant", Listener: "tls",
	Source: netip.MustParseAddr("192.0.2.9"), CertNames: []string{"pump", "pump.example"},
}

func list(entries ...string) []string { return entries }

func TestEveryListMustFitByOneOfItsEntries(t *testing.T) {
	for _, c := range []struct {
		selector Selector
		want     bool
	}{
		{Selector{}, true},
		{Selector{ClientID: list("valve-*", "pump-*")}, true},
		{Selector{ClientID: list("valve-*", "pump")}, false},
		{Selector{ClientID: list("")}, false},
		{Selector{ClientID: list("pump-*"), Username: list("plant"), Listener: list("tls")}, true},
		{Selector{ClientID: list("pump-*"), Username: list("office")}, false},
		{Selector{ClientID: list("pump-*"), Listener: list("plain")}, false},
		{Selector{ClientID: list("pump-*"), SourceGlobs: list("198.*")}, false},
		{Selector{Cert: list("*.example")}, true},
		{Selector{Cert: list("*.test")}, false},
	} {
		if got := c.selector.Fits(pump); got != c.want {
			t.Errorf("%+v: got %v", c.selector, got)
		}
	}
}

func TestAClientWithoutACertificateFitsNoCertificateGlob(t *testing.T) {
	certified := Selector{Cert: list("*")}
	if certified.Fits(Client{ID: "pump-7"}) {
		t.Error("it fits")
	}
}

func TestAStarInAnExactNameStandsForItself(t *testing.T) {
	exact := Selector{ClientID: list("pump-*"), Exact: true}
	for id, want := range map[string]bool{"pump-*": true, "pump-7": false} {
		if got := exact.Fits(Client{ID: id, Username: "plant"}); got != want {
			t.Errorf("%s: got %v", id, got)
		}
	}
}

func TestASourceFitsByANetworkOrAGlobHoweverItIsSpelled(t *testing.T) {
	for _, c := range []struct {
		sources []string
		address string
		want    bool
	}{
		{list("192.0.2.0/24"), "192.0.2.9", true},
		{list("192.0.2.0/24"), "::ffff:192.0.2.9", true},
		{list("192.0.2.0/24"), "192.0.3.9", false},
		{list("fe80::/10"), "fe80::1%eth0", true},
		{list("192.0.2.9"), "::ffff:192.0.2.9", true},
		{list("192.0.2.9"), "192.0.2.90", false},
		{list("*%eth0"), "fe80::1%eth0", true},
		{list("192.0.2.0/24", "198.*"), "192.0.2.9", true},
		{list("192.0.2.0/24", "198.*"), "198.51.100.1", true},
		{list("192.0.2.0/24", "198.*"), "203.0.113.1", false},
	} {
		s := Parse(nil, nil, c.sources)
		if got := s.Fits(Client{Source: netip.MustParseAddr(c.address)}); got != c.want {
			t.Errorf("%v and %s: got %v", c.sources, c.address, got)
		}
	}
}

func TestASelectorThatIsMadeForOneClientAllocatesNothing(t *testing.T) {
	network := netip.MustParsePrefix("192.0.2.0/24")
	allocations := testing.AllocsPerRun(10, func() {
		s := Selector{ClientID: []string{"pump-*"}, Networks: []netip.Prefix{network}}
		if !s.Fits(pump) {
			t.Error("it does not fit")
		}
	})
	if allocations != 0 {
		t.Errorf("%v allocations", allocations)
	}
}
