package test

import (
	"encoding/json"
	"fmt"
	"net/url"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/internal/adminapi"
	. "github.com/mqtt-sluice/sluice/internal/mqtttest"
)

func summary(t *testing.T, s *Sluice) (got adminapi.Summary) {
	t.Helper()
	Check(t, json.Unmarshal([]byte(s.Get("/v1/summary")), &got))
	return got
}

func statusOutput(t *testing.T, s *Sluice, flags ...string) string {
	t.Helper()
	return output(t, binary(t, checked), append([]string{"status", "--admin", s.Admin}, flags...)...)
}

// awaitPage waits until a page of the admin port has all that is wanted.
func awaitPage(t *testing.T, s *Sluice, route string, wanted ...string) {
	t.Helper()
	awaitMentions(t, route, func() string { return s.Get(route) }, wanted...)
}

// awaitStatus waits until the status command prints all that is wanted.
func awaitStatus(t *testing.T, s *Sluice, wanted ...string) {
	t.Helper()
	awaitMentions(t, "the status", func() string { return statusOutput(t, s) }, wanted...)
}

func awaitReadiness(t *testing.T, s *Sluice, want string) {
	t.Helper()
	Becomes(t, "readiness", func() string { return s.Get("/readyz") }, want)
}

// browse returns the document that Chromium has made of a page.
func browse(t *testing.T, s *Sluice, route string) string {
	t.Helper()
	profile, err := os.MkdirTemp("", "chromium") // not the test's own folder, as the browser's children may outlive it
	Check(t, err)
	defer os.RemoveAll(profile)
	args := []string{
		"--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update",
		"--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server", "--user-data-dir=" + profile,
		"--dump-dom", "http://" + s.Admin + route,
	}
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox")
	}
	return output(t, Program(t, "chromium"), args...)
}

func TestTheStatusShowsWhatHoldsTrafficAndKeepsTextAsText(t *testing.T) {
	t.Parallel()
	const hostile = "<img src=x onerror=\"document.title='broken'\">\x1b[2J\u202e"
	c := legacy(Sink(t, nil), "")
	c.Top = "policy \"sensors\" {\nmatch { client_id = [\"sensor-*\", \"<*\"] }\nto_broker {\nmessages_per_second = 0.001\nburst = 1\n}\n}"
	s := start(t, c)
	for _, id := range []string{"sensor-17", "sensor-23", "sensor-42", hostile} {
		flood(t, s.Address, Hello(codec.V311, id))
	}
	Dial(t, s.Address, Hello(codec.V5, "dashboard"))
	s.AwaitMetric(4, "sluice_waiting_connections", `limit="rate"`)

	statusByConfig := func() string { return output(t, binary(t, checked), "status", "--config", s.Path) }
	table := awaitMentions(t, "the command", statusByConfig, `\x1b[2J\u202e`, "5 of 5", "rate holds 4 connections, to_broker, policy sensors")
	same(t, "the command prints control characters", strings.ContainsAny(table, "\x1b\u202e"), false)
	var report struct {
		adminapi.Summary
		Connections []adminapi.Connection
	}
	Check(t, json.Unmarshal([]byte(statusOutput(t, s, "--json", "--client-id", "dash*")), &report))
	same(t, "as JSON", []any{report.Connected, len(report.Holds[0].Clients), len(report.Connections)}, []any{5, 4, 1})
	same(t, "health", output(t, binary(t, checked), "health", "--ready", "--admin", s.Admin), "ok\n")
	page := listing(t, s, "client_id=sensor-*&sort=client_id&offset=1&limit=1")
	same(t, "a page", fmt.Sprint(page.Total, page.Connections[0].ClientID, len(page.Connections)), "3sensor-231")
	awaitPage(t, s, "/client?id="+url.QueryEscape(hostile), "Connected for", "&lt;img src=x")

	inBrowser := func() string { return browse(t, s, "/") }
	dom := awaitMentions(t, "the page", inBrowser, "<title>sluice</title>", "&lt;img src=x", `\x1b[2J\u202e`, "to_broker, policy “sensors”")
	for _, unwanted := range []string{"<img", "http://", "https://"} {
		if strings.Contains(dom, unwanted) {
			t.Errorf("the page has %q", unwanted)
		}
	}
}

func TestObserveModeSaysThatItIsOnAndNamesWhoWouldBeHeld(t *testing.T) {
	t.Parallel()
	c := legacy(Sink(t, nil), "messages_per_second = 1\nburst = 1")
	c.Policy = "mode = \"observe\"\nreceive_maximum = 100\nto_broker { window = 100 }" // so that the flood meets only the rate
	s := start(t, c)
	Dial(t, s.Address, Hello(codec.V311, "quiet"))
	flood(t, s.Address, Hello(codec.V311, "loud"))
	Eventually(t, "the sender to be named, and its demand to be shown", func() bool {
		got := summary(t, s)
		named := slices.ContainsFunc(got.WouldHold, func(h adminapi.Hold) bool {
			return h.Limit == "upstream_rate" && slices.Equal(h.Clients, []string{"loud"})
		})
		return named && slices.ContainsFunc(got.Limits, func(l adminapi.SharedLimit) bool {
			return l.Setting == "messages_per_second" && l.InUse > 10
		})
	})
	awaitStatus(t, s, "Observe mode is on", "upstream_rate would", "DEMAND")
	awaitPage(t, s, "/", "Observe mode is on", "upstream_rate", "Demand")
}
