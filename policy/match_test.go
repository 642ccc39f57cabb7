package policy

import (
	"net/netip"
	"regexp"
	"strings"
	"testing"

	"pgregory.net/rapid"

	_ "github.com/mqtt-sluice/sluice/internal/mqtttest/seeded"
)

func TestAGlobMatchesAsItsRegularExpressionWould(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		pattern, name := rapid.StringMatching(`[ab/*]{0,6}`).Draw(t, "glob"), rapid.StringMatching(`[ab/]{0,8}`).Draw(t, "name")
		if want := regexp.MustCompile("^" + strings.ReplaceAll(pattern, "*", ".*") + "$").MatchString(name); glob(pattern, name) != want {
			t.Fatalf("want %v", want)
		}
	})
}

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
