package config

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"testing/fstest"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/mqtt-sluice/sluice/policy"
)

const clean = `listener "Küche" {
  address = ":1884"
}
upstream "legacy" {
  addresses = ["broker:1883"]
  protocol  = "5"
}
policy "sensors" {
  match {
    source   = ["192.0.2.9/32"]
    listener = ["Küche"]
  }
  to_client {
    window = 2
  }
}
policy "default" {
  on_overrun      = "hold"
  max_packet_size = "2KiB"
  to_client {
    buffer      = 1572864
    ack_timeout = "90s"
  }
}
`

func write(t *testing.T, path, text string) string {
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func load(t *testing.T, text string) (*Config, Diagnostics) {
	cfg, found := Load(write(t, filepath.Join(t.TempDir(), "sluice.hcl"), text))
	if cfg != nil {
		cfg.origins = nil
	}
	return cfg, found
}

func with(old, replacement string) string { return strings.Replace(clean, old, replacement, 1) }

func TestAPolicyInheritsAttributeByAttributeWhereverTheDefaultStands(t *testing.T) {
	cfg, found := load(t, clean)
	if len(found) > 0 {
		t.Fatal(found)
	}
	want := policy.Default().ToClient
	want.Window, want.Buffer, want.AckTimeout = 2, 1572864, 90*time.Second
	if p := cfg.Policies.Matched[0]; p.ToClient != want || p.MaxPacketSize != 2048 || cfg.Policies.Default.ToClient.Window != 0 {
		t.Errorf("got %+v", p)
	}
}

func TestFilesAsPeopleSaveAndTypeThemMeanTheSame(t *testing.T) {
	t.Setenv("BROKER", "broker")
	t.Setenv("EMPTY", "")
	utf16 := func(order unicode.Endianness, mark unicode.BOMPolicy) string {
		text, _ := unicode.UTF16(order, mark).NewEncoder().String(strings.ReplaceAll(clean, "\n", "\r\n"))
		return text
	}
	want, _ := load(t, clean)
	for _, text := range []string{
		"\ufeff" + clean, strings.ReplaceAll(clean, "\n", "\r\n"), strings.ReplaceAll(clean, "\n", "\r"), strings.TrimSpace(clean),
		utf16(unicode.LittleEndian, unicode.UseBOM), utf16(unicode.BigEndian, unicode.UseBOM), utf16(unicode.LittleEndian, unicode.IgnoreBOM),
		with("Küche", "Ku\u0308che"), with(`"hold"`, `" Hold"`), with(`"5"`, "5"), with(`"5"`, `"5.0"`),
		with(`"2KiB"`, "2048"), with(`"2KiB"`, `"2 kib"`), with(`"2KiB"`, `"2.048kB"`), with("1572864", `"1.5MiB"`),
		with("broker:1883", "mqtt://broker"), with("broker:1883", "TCP://broker:1883/"), with(`["broker:1883"]`, `"broker"`),
		with(`"broker:1883"`, `env("BROKER")`), with("window = 2", `window = env("EMPTY", "2")`), with("window = 2", `window = env("UNSET", 2)`),
		with("9/32", "9"), with("192.0.2.9/32", "::ffff:192.0.2.9"), with(`":1884"`, "1884"), with("90s", "1m 30S"),
	} {
		if got, found := load(t, text); len(found) > 0 || !reflect.DeepEqual(got, want) {
			t.Errorf("%q\ngives %+v\n%v", text, got, found)
		}
	}
	if got, _ := load(t, with("2KiB", "2kB")); got.Policies.Default.MaxPacketSize != 2000 {
		t.Error("2kB is not 2000")
	}
}

func TestWhatIsWrongIsNamedWithItsPlace(t *testing.T) {
	for text, want := range map[string]string{
		with("Küche", "K\xfcche"):                                          ":1:1: error: Not UTF-8|Save it as UTF-8",
		with(`"hold"`, "“hold”"):                                           ":18:21: error: Curly quotes",
		with(`"hold"`, `"hold”`):                                           ":18:|Curly quotes",
		with("window = 2", "window\u00a0= 2"):                              ":14:|Invisible character",
		with("window = 2", "\x1b[1mwindow = 2"):                            ":14:|Terminal colour codes",
		with(`"hold"`, `hold`):                                             ":18:21: error: Value without quotes",
		with(`"5"`, `3.1.1`):                                               ":6:|Value without quotes",
		with(`"90s"`, `90s`):                                               ":22:|Value without quotes",
		with(`"90s"`, "90"):                                                `:22:19:|ack_timeout = 90|has no unit: write "90s"`,
		with("window = 2", "window = 65536"):                               ":14:14:|from 1 to 65535",
		with("window = 2", "window = 1.5"):                                 "not a whole number",
		with("window = 2", "window = null"):                                "not a list, an object or null",
		with("window = 2", "widow = 2"):                                    `:14:5:|Did you mean "window"?`,
		with("window = 2", "burst = 2"):                                    "burst without messages_per_second",
		with("to_client {\n    buffer", "to_broker {\n    buffer"):         `:22:5:|"ack_timeout" is not expected`,
		with(`"hold"`, `"hodl"`):                                           `Did you mean "hold"?`,
		with("2KiB", "1,5MiB"):                                             "has a comma",
		with("2KiB", "2 apples"):                                           "is not a size",
		with("2KiB", "2TiB"):                                               "is not from 16B to 1GiB",
		with("9/32", "9/33"):                                               "neither an IP address nor a network",
		with("broker:1883", "broker:99999"):                                "not from 0 to 65535",
		with("broker:1883", "ws://broker"):                                 "not ws://",
		with("broker:1883", "localhost:1884"):                              "its own upstream",
		with(`"broker:1883"`, `env("UNSET")`):                              "UNSET is not set",
		with(`"sensors"`, `"default"`):                                     `:17:1: error: Repeated policy "default"|sluice.hcl:8`,
		with(`":1884"`, "1884\nupstream = \"legasy\""):                     `No upstream is named "legasy"|Did you mean "legacy"?`,
		with(`":1884"`, "1884\nproxy_protocol {}"):                         "Missing trusted",
		with(`":1884"`, "1884\ntls { key_file = \"no\" }"):                 ":3:|Invalid key_file|no such file",
		with(`"5"`, "5\nsessions = \"shared\""):                            "without a cluster",
		with(`"hold"`, "\"hold\"\nquota = \"q\""):                          `No quota is named "q"`,
		clean + `admin { address = ":1884" }`:                              "Repeated address",
		clean + "admin {}\nlog { level = 7 }":                              "log { level = 7 }",
		with(`"broker:1883"`, "127.0.0.1:1883"):                            "Value without quotes",
		with(`"broker:1883"`, `"${BROKER}"`):                               `env("NAME")`,
		with(`":1884"`, `1884`+"\n"+`tls { key_file = "C:\new\tls.pem" }`): "in place of",
		strings.NewReplacer(":1884", "127.0.0.1:7", "broker:1883", "localhost:7").Replace(clean): "its own upstream",
		clean + `quota "q" {}`: "Missing key",
		"":                     "No upstream|No listener",
		strings.NewReplacer("= 2", "= 0", "hold", "x", "protocol", "proto").Replace(clean): ":6:3:|:14:14:|:18:21:",
	} {
		cfg, found := load(t, text)
		for part := range strings.SplitSeq(want, "|") {
			if cfg != nil || !strings.Contains(found.Error(), part) {
				t.Errorf("want %q in\n%v", part, found)
			}
		}
	}
}

func TestAPolicyThatCanNeverMatchGetsAWarning(t *testing.T) {
	for match, want := range map[string]string{
		``:                                  "no match block",
		`match { username = [] }`:           "username list is empty",
		`match { listener = ["Kuche"] }`:    `Did you mean "Küche"?`,
		`match { cert = ["*"] }`:            "client_ca_file",
		`match { client_id = ["a-b*c"] }`:   `"wide" comes first`,
		`match { client_id = ["a*", "b"] }`: "",
		`match {}`:                          "",
	} {
		cfg, found := load(t, fmt.Sprintf("%spolicy \"wide\" {\nmatch { client_id = [\"a-*\"] }\n}\npolicy \"p\" {\n%s\n}", clean, match))
		if cfg == nil || !strings.Contains(found.Error(), want) || (want == "") != (len(found) == 0) || len(cfg.Policies.Matched) != 3-len(found) {
			t.Errorf("%s: want %q, got %v", match, want, found)
		}
	}
}

func TestNoErrorShowsASecret(t *testing.T) {
	for _, text := range []string{
		`cluster { redis = "redis://:s3cret@host:port" }`, `cluster { redis = "redis://:s3cret/x@host" }`, `cluster { redis = "redis://host?pasword=s3cret" }`,
		"cluster {\n  url = \"s3cret\"\n}", "admin {\n  tokn = \"s3cret\"\n}", "admin {\n  token = s3cret\n}", "admin {\n  token = \"${s3cret}\"\n}",
		"admin {\n  token: \"s3cret\"\n}", "admin {\n  token = \"s3cret\n}", `upstream "b" { addresses = ["mqtt://me:s3cret@host"] }`,
	} {
		if cfg, found := load(t, clean+text); cfg != nil || strings.Contains(found.Error(), "s3cret") {
			t.Errorf("%s\ngives %v", text, found)
		}
	}
}

func TestAFolderIsOneConfigurationAndIsWatchedByContent(t *testing.T) {
	dir := t.TempDir()
	top, policies, _ := strings.Cut(clean, "policy")
	write(t, filepath.Join(dir, "a.hcl"), top)
	write(t, filepath.Join(dir, ".hidden.hcl"), "}")
	source := NewSource(dir)
	polls := func() string { return fmt.Sprint(source.Changed(), source.Changed()) }
	if _, found := source.Load(); len(found) > 0 || polls() != "false false" {
		t.Fatal("it seems changed", found)
	}
	write(t, filepath.Join(dir, "b.hcl"), "policy"+policies)
	if got := polls(); got != "false true" {
		t.Errorf("polls after a change: %s", got)
	}
	cfg, _ := source.Load()
	explained := fmt.Sprint(cfg.Explain(cfg.Policies.Matched[0]))
	for _, want := range []string{`{to_client.window 2 policy "sensors", ` + filepath.Join(dir, "b.hcl:7"), `{to_client.buffer 1536KiB policy "default"`, "{weight 1 built in}"} {
		if !strings.Contains(explained, want) || polls() != "false false" {
			t.Errorf("want %s in %s", want, explained)
		}
	}
}

func TestTheMemoryLimitIsAtMostHalfOfTheControlGroups(t *testing.T) {
	root := fstest.MapFS{
		"proc/self/cgroup":             {Data: []byte("0::/a/b\n")},
		"sys/fs/cgroup/a/b/memory.max": {Data: []byte("max\n")},
		"sys/fs/cgroup/a/memory.max":   {Data: []byte("1000\n")},
	}
	if got := fmt.Sprint(fitMemoryIn(root, 900), fitMemoryIn(root, 400), fitMemoryIn(fstest.MapFS{}, 900)); got != "500 400 900" {
		t.Errorf("got %s", got)
	}
}

// FuzzValues covers the parsers that are ours: of a file's encoding, and of each kind of value.
func FuzzValues(f *testing.F) {
	for _, seed := range []string{"mqtts://[::1]:8883/", "1.5 MiB", "1m30s", "192.0.2.0/24", "\xff\xfea\x00", "1883", "token = \"x\"\r\n"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, s string) {
		if address, _, err := brokerAddress(s, false); err == nil {
			if again, _, err := brokerAddress(address, false); again != address {
				t.Errorf("%q becomes %q: %v", address, again, err)
			}
		}
		if address, err := listenAddress(s, mqttPort); err == nil {
			if again, err := listenAddress(address, tlsPort); again != address {
				t.Errorf("%q becomes %q: %v", address, again, err)
			}
		}
		if p, err := network(s); err == nil && !p.IsValid() {
			t.Errorf("the network is %v", p)
		}
		p := policy.Default()
		_, settings := directionSettings(&p, "to_client")
		for _, setting := range append(settings, policySettings(&p)...) {
			if setting.set(s) != nil {
				continue
			}
			if shown := setting.show(); setting.set(shown) != nil || setting.show() != shown {
				t.Errorf("%s is shown as %q, which reads differently", setting.name, shown)
			}
		}
		if line, _ := quoteLine(plain([]byte(s)), 1); strings.ContainsAny(line, "\r\n\x1b") {
			t.Errorf("a line is shown as %q", line)
		}
	})
}
