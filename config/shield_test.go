package config

import (
	"fmt"
	"strings"
	"testing"
)

func TestTheShieldAdaptsUnlessItIsToldNotTo(t *testing.T) {
	for settings, want := range map[string]string{
		"":                                     "1024 8388608 256 &{0s 16}",
		"adaptive {}":                          "1024 8388608 256 &{0s 16}",
		"max_inflight = 5":                     "5 8388608 256 &{0s 5}",
		`adaptive { target_latency = "30ms" }`: "1024 8388608 256 &{30ms 16}",
		"adaptive { enabled = false }\nmax_inflight_bytes = 0\nmax_connecting = 0": "1024 0 0 <nil>",
	} {
		cfg, found := load(t, with(`protocol  = "5"`, settings))
		if len(found) > 0 {
			t.Fatal(found)
		}
		u := cfg.Upstreams[0]
		if got := fmt.Sprint(u.MaxInflight, u.MaxInflightBytes, u.MaxConnecting, u.Adaptive); got != want {
			t.Errorf("%q gives %s, want %s", settings, got, want)
		}
	}
}

func TestABackpressureBlockIsInheritedSettingBySetting(t *testing.T) {
	const inherited = "backpressure {\nmessages = 9\ntopics = [\"a/#\"]\n}"
	for _, c := range []struct{ ofDefault, own, want string }{
		{"", "", "<nil>"},
		{"", "backpressure {}", "&{500 8388608 10s []}"},
		{inherited, "", "&{9 8388608 10s [a/#]}"},
		{inherited, `backpressure { bytes = "1KiB" }`, "&{9 1024 10s [a/#]}"},
		{inherited, `backpressure { topics = "$share/g/b" }`, "&{9 8388608 10s [$share/g/b]}"},
		{inherited, "backpressure { topics = [] }", "&{9 8388608 10s []}"},
		{inherited, "backpressure { enabled = false }", "<nil>"},
	} {
		cfg, found := load(t, strings.NewReplacer(`"default" {`, "\"default\" {\n"+c.ofDefault, `"sensors" {`, "\"sensors\" {\n"+c.own).Replace(clean))
		if len(found) > 0 {
			t.Fatal(found)
		}
		if got := fmt.Sprint(cfg.Policies.Matched[0].Backpressure); got != c.want {
			t.Errorf("%q over %q gives %s, want %s", c.own, c.ofDefault, got, c.want)
		}
		if b := cfg.Policies.Default.Backpressure; c.ofDefault != "" && fmt.Sprint(b) != "&{9 8388608 10s [a/#]}" {
			t.Errorf("%q changed the default policy to %v", c.own, b)
		}
	}
}

func TestBackpressureThatCannotWorkAsWrittenIsExplained(t *testing.T) {
	block := func(settings string) string {
		return with(`"sensors" {`, "\"sensors\" {\nbackpressure {\n"+settings+"\n}")
	}
	for text, want := range map[string]string{
		block(`topics = ["site/*"]`):                      "write + for one level",
		block(`topics = ["site/#/power"]`):                "# before its end",
		block(`topics = "a/#,b/#"`):                       "several filters as a list",
		block(`topics = ["$share/group"]`):                "$share/GROUP/FILTER",
		block(`topics = [""]`):                            "not a topic filter",
		block("messages = 0"):                             "from 1 to",
		block("enabled = false\nmessages = 5"):            "warning: messages has no effect",
		block("") + `cluster { redis = "redis://redis" }`: "warning: Backpressure is not shared between replicas",
	} {
		if _, found := load(t, text); !strings.Contains(found.Error(), want) {
			t.Errorf("want %q, got %v", want, found)
		}
	}
}

func TestAutomaticBackpressureIsOnUnlessItIsTurnedOff(t *testing.T) {
	for settings, want := range map[string]string{
		"":                                     "&{1000 2m0s}",
		"auto_backpressure {}":                 "&{1000 2m0s}",
		"auto_backpressure { min_rate = 0.5 }": "&{0.5 2m0s}",
		`auto_backpressure { patience = "10 S" }`: "&{1000 10s}",
		"auto_backpressure { enabled = false }":   "<nil>",
	} {
		cfg, found := load(t, with(`protocol  = "5"`, settings))
		if len(found) > 0 {
			t.Fatal(found)
		}
		if got := fmt.Sprint(cfg.Upstreams[0].AutoBackpressure); got != want {
			t.Errorf("%q gives %s, want %s", settings, got, want)
		}
	}
}

func TestAutomaticBackpressureThatCannotWorkAsWrittenIsExplained(t *testing.T) {
	for settings, want := range map[string]string{
		"auto_backpressure { min_rate = 0 }":                    "give its policy backpressure {}",
		"auto_backpressure { min_rate = -1 }":                   "as min_rate = 1000",
		`auto_backpressure { min_rate = "1000/s" }`:             "as min_rate = 1000",
		`auto_backpressure { patience = "0s" }`:                 "is not from 1ms to",
		"auto_backpressure { patience = 120 }":                  `write "120s"`,
		"auto_backpressure {\nenabled = false\nmin_rate = 5\n}": "warning: min_rate has no effect",
		"min_rate = 5":              "auto_backpressure { min_rate = … }",
		"auto_backpressure = false": `define a block of type "auto_backpressure"`,
	} {
		_, found := load(t, with(`protocol  = "5"`, settings))
		if got := strings.Join(strings.Fields(found.Error()), " "); !strings.Contains(got, want) {
			t.Errorf("%q: want %q, got %v", settings, want, found)
		}
	}
}

func TestAnExemptionFromBackpressureIsInheritedUntilABlockEndsIt(t *testing.T) {
	const exempt = "backpressure { enabled = false }"
	for _, c := range []struct {
		ofDefault, own string
		want           bool
	}{{"", "", false}, {"", exempt, true}, {exempt, "", true}, {exempt, "backpressure {}", false}} {
		cfg, found := load(t, strings.NewReplacer(`"default" {`, "\"default\" {\n"+c.ofDefault, `"sensors" {`, "\"sensors\" {\n"+c.own).Replace(clean))
		if len(found) > 0 {
			t.Fatal(found)
		}
		if got := cfg.Policies.Matched[0].NoBackpressure; got != c.want {
			t.Errorf("%q over %q: exempt is %v", c.own, c.ofDefault, got)
		}
	}
}
