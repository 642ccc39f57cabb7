package selector

import (
	"regexp"
	"strings"
	"testing"

	"pgregory.net/rapid"

	_ "github.com/mqtt-sluice/sluice/internal/mqtttest/seeded"
)

func TestAGlobMatchesAsItsRegularExpressionWould(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		pattern, name := rapid.StringMatching(`[ab/*]{0,6}`).Draw(t, "glob"), rapid.StringMatching(`[ab/]{0,8}`).Draw(t, "name")
		if want := regexp.MustCompile("^" + strings.ReplaceAll(pattern, "*", ".*") + "$").MatchString(name); Glob(pattern, name) != want {
			t.Fatalf("want %v", want)
		}
	})
}
