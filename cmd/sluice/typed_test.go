package main

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// healthyPort starts an admin port that has only /healthz, and returns its address.
func healthyPort(t *testing.T) string {
	routes := http.NewServeMux()
	routes.HandleFunc("GET /healthz", func(http.ResponseWriter, *http.Request) {})
	server := httptest.NewServer(routes)
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

func TestHealthWorksWhileTheFileIsBroken(t *testing.T) {
	path := mqtttest.WriteFile(t, "sluice.hcl", "policy \"p {\nadmin { address = %q }\n", healthyPort(t))
	var stdout, stderr strings.Builder
	status := execute([]string{"health", "--config", path}, &stdout, &stderr)
	if status != 0 || stdout.String() != "ok\n" || !strings.Contains(stderr.String(), "has errors") {
		t.Errorf("got %d, %q and %q", status, &stdout, &stderr)
	}
}

func TestOnlyAProbeFallsBackToTheDefaultPort(t *testing.T) {
	cmd := new(cobra.Command)
	cmd.SetErr(io.Discard)
	port := adminPort{address: "127.0.0.1:7", path: mqtttest.WriteFile(t, "sluice.hcl", "}")}
	if _, err := port.client(cmd); err == nil {
		t.Error("a command other than health guesses the port")
	}
	port.orDefault = true
	if client, err := port.client(cmd); err != nil || client.address != port.address {
		t.Errorf("got %v, %v", client, err)
	}
}

func TestTheAdminFlagIsReadOrCorrected(t *testing.T) {
	for given, want := range map[string]string{
		"9": "127.0.0.1:9", "http://host/sluice/": "host/sluice", "::1:9883": `"[::1]:9883"`,
		"127.0.0.1.9883": `"127.0.0.1:9883"`, "ws://host:1/mqtt": "plain HTTP",
	} {
		got, err := (&adminPort{address: given}).flagAddress()
		corrected := err != nil && strings.Contains(err.Error(), want)
		if got != want && !corrected {
			t.Errorf("%s gives %q, %v", given, got, err)
		}
	}
}

func TestAMistypedFlagShowsTheRightForm(t *testing.T) {
	// Each run has an invalid address, so that it ends before it opens a socket.
	for line, want := range map[string]string{
		"run --upstream :x --backpressure a*,b*":                  `--backpressure "a*" --backpressure "b*"`,
		"run --upstream :x --backpressure ^a[0-9]+":               "not a regular expression",
		"run --upstream :x --listen ::1:1883":                     `"[::1]:1883"`,
		"run --upstream :x --admin 127.0.0.1.9":                   `"127.0.0.1:9"`,
		"run --upstream 127.0.0.1.1883 --listen :x":               `"127.0.0.1:1883"`,
		"run --upstream ws://host:1/mqtt --listen :x":             "not ws://",
		"run --upstream a:1,b:1 --listen :x":                      `addresses = ["a:1", "b:1"]`,
		"kick --glob --client-id a*,b* --admin " + healthyPort(t): `once for each of "a*", "b*"`,
		"status --client-id ^a --admin " + healthyPort(t):         "not a regular expression",
		"closes --client-id a,b --admin " + healthyPort(t):        `--client-id "a" --client-id "b"`,
	} {
		var out strings.Builder
		status := execute(strings.Fields(line), &out, &out)
		if status != exitFailure || !strings.Contains(out.String(), want) {
			t.Errorf("sluice %s: want %q, got %d and\n%s", line, want, status, &out)
		}
	}
}
