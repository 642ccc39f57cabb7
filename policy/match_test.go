package policy

import (
	"net/netip"
	"testing"
)

func TestTheFirstPolicyWhoseEveryListFitsWins(t *testing.T) {
	set := Set{Default: &Policy{Name: "default"}, Matched: []*Policy{
		{Name: "plant", Match: Match{Username: []string{"a", "b"}, Source: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}}},
		{Name: "certified", Match: Match{Cert: []string{"*"}}},
	}}
	inside, names := netip.MustParseAddr("::ffff:192.0.2.9"), []string{"", "pump"}
	for want, c := range map[string]Client{
		"plant":     {Username: "b", Source: inside, CertNames: names},
		"certified": {Username: "c", Source: inside, CertNames: names},
		"default":   {Username: "a"},
	} {
		if got := set.Select(c).Name; got != want {
			t.Errorf("%+v gets %s, want %s", c, got, want)
		}
	}
}
