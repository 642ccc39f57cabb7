package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

const untidy = "listener \"mqtt\" {}\r\nupstream \"b\" {\r\naddresses=[\"broker\"]\r\nmax_inflight=10\r\n}\r\n" +
	"policy \"sensors\" {\r\nmatch { client_id = [\"sensor-*\"] }\r\nto_client { window = 2 }\r\n}"

const kindsOfBackpressure = `
listener "mqtt" {}
upstream "b" {
  addresses = ["broker"]
  auto_backpressure { enabled = false }
}
policy "store" {
  match { client_id = ["store"] }
  to_broker { window = 8 }
  backpressure {}
}
policy "phone" {
  match { client_id = ["phone"] }
  backpressure { enabled = false }
}`

func TestEachCommandAnswersAndExitsAsDocumented(t *testing.T) {
	good, bad := mqtttest.WriteFile(t, "good.hcl", untidy), mqtttest.WriteFile(t, "bad.hcl", "memory_limt = 1")
	kinds := mqtttest.WriteFile(t, "kinds.hcl", kindsOfBackpressure)
	for _, c := range []struct {
		line   string
		status int
		want   string
	}{
		{"", 2, "Available Commands"},
		{"rnu", 2, "Did you mean"},
		{"run", 2, "[config upstream]"},
		{"run --config GOOD --upstream broker", 2, "sluice run --help"},
		{"run --config GOOD --backpressure historian", 2, "[config backpressure]"},
		{"run --upstream broker --backpressure=", 2, "takes a client identifier"},
		{"run --upstream broker:x", 1, "upstream: the port"},
		{"run --upstream localhost:1883", 1, "its own upstream"},
		{"run --config BAD", 1, `Did you mean "memory_limit"?`},
		{"run --help", 0, "Examples:"},
		{"validate", 2, "--config PATH"},
		{"validate --config GOOD", 0, "valid"},
		{"validate BAD", 1, "bad.hcl:1:1: error"},
		{"validate --config missing.hcl", 1, "missing.hcl"},
		{"explain --config GOOD --client-id sensor-1 --rtt 100ms", 0, `policy "sensors".|good.hcl:8|100 messages a second, set by the upstream's max_inflight|client: 20 messages`},
		{"explain --config GOOD", 0, "16, and grows for QoS 1|the broker's, up to 1024, or 64|stays at 16 for QoS 2|is automatic|2m0s|1000 messages a second (min"},
		{"explain --config KINDS --client-id store", 0, "is protected|500 messages behind|800 messages a second, set by to_broker.window"},
		{"explain --config KINDS --client-id phone", 0, "is off: its policy has backpressure { enabled = false }"},
		{"explain --config KINDS", 0, "is off: the upstream has|6400 messages a second, set by receive_maximum, if the broker states none"},
		{"explain --config GOOD --listener other", 1, "no listener"},
		{"explain --config GOOD --rtt 0", 2, "--rtt"},
		{"fmt --check --config GOOD", 1, "good.hcl"},
		{"fmt --config GOOD", 0, "good.hcl"},
		{"fmt --check --config GOOD", 0, ""},
		{"status --config GOOD", 1, "no admin block"},
		{"health --admin " + mqtttest.FreeAddress(), 1, "is sluice running"},
		{"run --config GOOD --admin 127.0.0.1:0", 2, "[admin config]"},
		{"run --upstream broker --admin host:x", 1, "admin: the port"},
		{"trace --config GOOD", 2, "[client-id username source topic]"},
		{"trace --config GOOD --topic a/#/b", 2, "--topic: |# before its end"},
		{"kick --config GOOD", 2, "[client-id username source]"},
		{"kick --config GOOD --username plant --client-id=", 2, "--client-id is empty"},
		{"ban --config GOOD --client-id a", 2, `"for" not set`},
		{"top --config GOOD", 1, "no admin block"},
		{"completion tcsh", 2, "completion --help"},
		{"version", 0, "sluice "},
		{"completion bash", 0, "complete "},
	} {
		var out strings.Builder
		status := execute(strings.Fields(strings.NewReplacer("GOOD", good, "BAD", bad, "KINDS", kinds).Replace(c.line)), &out, &out)
		for want := range strings.SplitSeq(c.want, "|") {
			if status != c.status || !strings.Contains(out.String(), want) {
				t.Errorf("sluice %s: want status %d and %q, got %d and\n%s", c.line, c.status, want, status, &out)
			}
		}
	}
	text, _ := os.ReadFile(good)
	if left, _ := os.ReadDir(filepath.Dir(good)); !strings.Contains(string(text), "{\n  addresses    = [\"broker\"]\n") || len(left) != 1 {
		t.Errorf("fmt left %v and\n%s", left, text)
	}
}

type blocked chan struct{}

func (b blocked) Write(p []byte) (int, error) {
	<-b
	return len(p), nil
}

func TestALogThatNobodyReadsBlocksNobody(t *testing.T) {
	out := make(blocked)
	defer close(out)
	w := newLogWriter(out)
	for range 2 * logBacklog {
		if n, err := w.Write([]byte("line\n")); n != 5 || err != nil {
			t.Fatal(n, err)
		}
	}
	w.close()
}
