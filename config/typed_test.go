package config

import (
	"fmt"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
)

const cleanJSON = `{
  "listener": {"Küche": {"address": ":1884"}},
  "upstream": {"legacy": {"addresses": ["${env(\"UNSET\", \"broker\")}"], "protocol": 5}},
  "policy": {
    "sensors": {"match": {"source": "192.0.2.9", "listener": ["Küche"]}, "to_client": {"window": 2}},
    "default": {"max_packet_size": "2KiB", "to_client": {"buffer": 1572864, "ack_timeout": "90s"}}
  }
}`

func matching(setting string) string { return with(`source   = ["192.0.2.9/32"]`, setting) }

// says checks that the diagnostics have each part of want, which are separated by |.
func says(t *testing.T, found Diagnostics, want string) {
	t.Helper()
	text := strings.Join(strings.Fields(found.Error()), " ")
	for part := range strings.SplitSeq(want, "|") {
		if !strings.Contains(text, part) {
			t.Errorf("want %q in\n%v", part, found)
		}
	}
}

func TestAValueThatWasProbablyMeantOtherwiseLoadsWithAWarning(t *testing.T) {
	quota := func(limit string) string { return clean + "quota \"q\" {\nkey = \"source\"\n" + limit + "\n}" }
	for text, want := range map[string]string{
		matching(`client_id = "sensor-*,pump-*"`):                                `client_id = ["sensor-*", "pump-*"]|verbatim("sensor-*,pump-*")`,
		matching(`username = ["x", "ann; bob"]`):                                 `username = ["ann", "bob"]`,
		matching(`client_id = "a* b*"`):                                          `["a*", "b*"]`,
		matching(`cert = "a,b"`):                                                 `cert = ["a", "b"]|can never match`,
		with(`["Küche"]`, `"Küche,Bad"`):                                         `listener = ["Küche", "Bad"]`,
		matching(`client_id = "^sensor-[0-9]+"`):                                 `not a regular expression|"sensor-*"`,
		matching(`client_id = "sensor-.*"`):                                      "not a regular expression",
		matching(`client_id = "sensor-\\d+"`):                                    "not a regular expression",
		matching(`client_id = "sensor-??"`):                                      "Unknown wildcard",
		matching(`client_id = "sensor/#"`):                                       "Unknown wildcard",
		matching(`client_id = "!sensor-*"`):                                      "cannot be negated",
		matching(`client_id = split(",", "a, b")`):                               `Write "b"`,
		quota("max_connections = 0"):                                             "no limit|deny = true",
		quota("messages_per_second = 0"):                                         "no limit|deny = true",
		with("broker:1883", "::1:1883"):                                          `"[::1]:1883"`,
		with(":1884", "fd00::1:1884"):                                            `"[fd00::1]:1884"`,
		with("broker:1883", "127.0.0.1.1883"):                                    `"127.0.0.1:1883"`,
		with("broker:1883", "mqtt://broker.1883"):                                `"broker:1883"`,
		with("broker:1883", "192.0.2.300:1883"):                                  "Not an IP address",
		clean + `admin { address = "127.0.0.1.9" }`:                              `"127.0.0.1:9"`,
		with(`":1884"`, "1884\nwebsocket { origins = \"a.example,b.example\" }"): `["a.example", "b.example"]`,
	} {
		cfg, found := load(t, text)
		if cfg == nil {
			t.Errorf("it does not load: %v", found)
		}
		says(t, found, want)
	}
}

func TestAWarningChangesNoMeaning(t *testing.T) {
	cfg, _ := load(t, matching(`client_id = "a*,b*"`))
	if got := cfg.Policies.Matched[0].Match.ClientID; !slices.Equal(got, []string{"a*,b*"}) {
		t.Errorf("got %q", got)
	}
	cfg, _ = load(t, matching("client_id = \"a*,b*\"\nusername = []"))
	if len(cfg.Policies.Matched) != 0 {
		t.Error("a policy with an empty list is in use")
	}
}

func TestRealNamesAndAddressesGetNoWarning(t *testing.T) {
	texts := []string{matching(`client_id = [verbatim("Acme, Inc."), "b"]`)}
	for _, name := range []string{"CN=pump,OU=plant,O=Acme", "cn=*, dc=example", "*,O=Acme", "HOST$", `PLANT\david`, "plant.*", "*.example.com", "ann+1@example.com", "Line 3 *"} {
		texts = append(texts, matching(fmt.Sprintf("username = %q", name)))
	}
	for _, address := range []string{"::1", "fd00::1:2", "[::1:1883]", "[::1]:1883", "192.0.2.1", "broker-0.mqtt"} {
		texts = append(texts, with("broker:1883", address))
	}
	for _, text := range texts {
		if _, found := load(t, text); len(found) > 0 {
			t.Error(found)
		}
	}
}

func TestAnErrorShowsTheRightForm(t *testing.T) {
	inPolicy := func(line string) string { return with(`on_overrun      = "hold"`, line) }
	for text, want := range map[string]string{
		with("broker:1883", "a:1883,b:1883"):                           `["a:1883", "b:1883"]|split(",", env("BROKERS"))`,
		with("broker:1883", "mqtt://a:1 mqtt://b:1"):                   `["mqtt://a:1", "mqtt://b:1"]`,
		with(":1884", ":1884,:1885"):                                   "takes one address",
		with("9/32", "9/32,192.0.2.8"):                                 `["192.0.2.9/32", "192.0.2.8"]`,
		with("broker:1883", "ws://host:1/mqtt"):                        `not ws://|"HOST:1883"`,
		with("broker:1883", "mqtt://host:1/topic"):                     `no path: write "host:1"`,
		with(":1884", "ws://host:1/ws"):                                `address = "host:1" with websocket { path = "/ws" }`,
		with(":1884", "wss://host:1"):                                  "and a tls block",
		with(":1884", ":::1884"):                                       `"[::]:1884"`,
		with("broker:1883", "::1:18830"):                               `"[::1]:18830"`,
		clean + `admin { address = "ws://h:1/m" }`:                     "plain HTTP",
		clean + `log.level = "debug"`:                                  `log { level = "debug" }`,
		clean + `admin.address = ":9"`:                                 `admin { address = ":9" }`,
		clean + `policy.p.to_broker.window = 1`:                        `policy "p" { to_broker { window = 1 } }`,
		clean + `log_level = "debug"`:                                  "log { level = … }",
		clean + "log:\n  level: debug":                                 "YAML",
		clean + "window = 1":                                           `policy "NAME" { to_broker { window = … } }`,
		clean + "to_client {}":                                         `policy "NAME" { to_client { … } }`,
		inPolicy("to_broker.window = 1"):                               "to_broker { window = 1 }",
		inPolicy("window = 1"):                                         "to_broker { window = … } or to_client { window = … }",
		inPolicy(`ack_timeout = "1s"`):                                 "this one: to_client { ack_timeout",
		inPolicy(`client_id = "a"`):                                    "match { client_id = … }",
		inPolicy(`to_broker { window = 1, burst = 2 }`):                "Too much on one line|to_broker { window = 1 burst = 2 }",
		strings.Replace(cleanJSON, `"max_packet_size"`, `"window"`, 1): ":6:|to_broker { window",
		`{"log.level": "debug"}`:                                       `"log": {"level"`,
		"{\n\"log\": {},\n}":                                           ":2:|Trailing comma",
	} {
		cfg, found := load(t, text)
		if cfg != nil {
			t.Errorf("it loads:\n%s", text)
		}
		says(t, found, want)
	}
}

func TestTheFormShownForNestedBlocksOnOneLineLoads(t *testing.T) {
	_, found := load(t, clean+`policy "p" { match { client_id = ["a", "b"] } to_broker { window = 3 buffer = "1KiB" } }`)
	if len(found) != 1 {
		t.Fatal(found)
	}
	_, shown, _ := strings.Cut(found[0].Detail, "\n")
	cfg, found := load(t, clean+shown)
	if len(found) > 0 || cfg.Policies.Matched[1].ToBroker.Window != 3 {
		t.Errorf("%s\ngives %v", shown, found)
	}
}

func TestNeitherAFormNorJSONShowsASecret(t *testing.T) {
	for _, text := range []string{
		`admin.token = "s3cret"`, `admin.tokn = "s3cret"`, `admin { address = ":9", token = "s3cret" }`, `{"admin": {"tokn": "s3cret"}}`,
		"{\n\"admin\": {\n\"tokn\": \"s3cret\"\n}}", "{\n\"admin\": {\n\"token\": s3cret\n}}",
	} {
		if cfg, found := load(t, text); cfg != nil || strings.Contains(found.Error(), "s3cret") {
			t.Errorf("%s\ngives %v", text, found)
		}
	}
}

func TestSeveralBrokersComeFromOneVariable(t *testing.T) {
	t.Setenv("BROKERS", "a, b:1884")
	for _, value := range []string{
		`split(",", env("BROKERS"))`, `[split(",", env("BROKERS"))]`, `compact(split(";", lower("A;B:1884;")))`,
		`concat(formatlist("%s:1883", ["a"]), [replace("b-1884", "-", ":")])`,
	} {
		cfg, found := load(t, with(`["broker:1883"]`, value))
		if len(found) > 0 || !slices.Equal(cfg.Upstreams[0].Addresses, []string{"a:1883", "b:1884"}) {
			t.Errorf("%s gives %+v, %v", value, cfg, found)
		}
	}
}

func TestJSONMeansTheSameAsHCL(t *testing.T) {
	want, _ := load(t, clean)
	tidy, _ := Format("sluice.json", []byte(cleanJSON))
	for _, text := range []string{cleanJSON, "\ufeff" + cleanJSON, string(tidy)} {
		if got, found := load(t, text); len(found) > 0 || !reflect.DeepEqual(got, want) {
			t.Errorf("%s\ngives %+v\n%v", text, got, found)
		}
	}
}

func TestACommentInJSONIsNamed(t *testing.T) {
	_, found := Load(write(t, filepath.Join(t.TempDir(), "sluice.json"), "// site A\n"+cleanJSON))
	says(t, found, ":1:1:|no comments")
}

func TestAFoldersJSONFilesAreNamedButNotRead(t *testing.T) {
	dir := t.TempDir()
	write(t, filepath.Join(dir, "a.json"), cleanJSON)
	write(t, filepath.Join(dir, "dashboard.json"), `{"panels": []}`)
	_, found := Load(dir)
	says(t, found, "no *.hcl file|a.json.hcl")
	write(t, filepath.Join(dir, "b.hcl"), clean)
	if cfg, found := Load(dir); cfg == nil || len(found) != 1 {
		t.Errorf("got %v", found)
	}
}

func TestASyntaxErrorNeitherHidesNorCausesErrorsInOtherFiles(t *testing.T) {
	dir := t.TempDir()
	write(t, filepath.Join(dir, "a.hcl"), "cluster {")
	write(t, filepath.Join(dir, "b.hcl"), `upstream "u" {
  addresses = "broker"
  sessions  = "shared"
}
policy "p" {
  match { listener = "elsewhere" }
  quota = "elsewhere"
  to_broker { burst = 1 }
  weight = 0
}`)
	_, found := Load(dir)
	says(t, found, "a.hcl:1:|b.hcl:9:")
	if len(found) != 2 {
		t.Errorf("got %v", found)
	}
}

func TestTheAdminPortIsFoundInABrokenFile(t *testing.T) {
	const admin = "admin {\n  address = 7\n}\n"
	for text, want := range map[string]string{
		"nonsense = 1\n" + admin:                          "127.0.0.1:7",
		"policy \"p {\n" + admin:                          "127.0.0.1:7",
		admin + "}}}":                                     "127.0.0.1:7",
		"# K\xfcche\n" + admin:                            "127.0.0.1:7",
		"/*\nadmin {}\n*/\n}\n" + admin:                   "127.0.0.1:7",
		"admin {\naddress = 7\ntoken = \"x\n}":            "127.0.0.1:7",
		"admin {\naddress = 7\ntoken = env(\"UNSET\")\n}": "127.0.0.1:7",
		`{"log": , "admin": {"address": 7}}`:              "127.0.0.1:7",
		"admin {}\n}":                                     "127.0.0.1:9883",
		"admin {\nport = 7\n}":                            "",
		"admin {\naddress = 127.0.0.1:7\n}":               "",
		"admin {\naddress: 7\n}":                          "",
		"admin { address":                                 "",
		"}":                                               "",
	} {
		var got string
		if found := FindAdmin(write(t, filepath.Join(t.TempDir(), "sluice.hcl"), text)); found != nil {
			got = found.Address
		}
		if got != want {
			t.Errorf("%q gives %q, not %q", text, got, want)
		}
	}
}
