package config_test

import (
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/policy"
)

// This example loads a file, and looks up the policy of one client.
func Example() {
	const text = `
listener "mqtt" {
  address = ":1883"
}

upstream "plant" {
  addresses = ["broker.example.com"]
}

policy "sensors" {
  match {
    client_id = ["sensor-*"]
  }
  to_client {
    window = 4
    buffer = "8KiB"
  }
}
`
	dir, err := os.MkdirTemp("", "sluice")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "sluice.hcl")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		log.Fatal(err)
	}

	// The diagnostics hold every error and warning, each with its file and line.
	cfg, diagnostics := config.Load(path)
	if diagnostics.HasErrors() {
		log.Fatal(diagnostics)
	}

	// What the file leaves out, such as the listener's upstream and the broker's port, is filled in.
	fmt.Println("the listener leads to", cfg.Listeners[0].Upstream, "at", cfg.Upstreams[0].Addresses[0])
	p := cfg.Policies.Select(policy.Client{ID: "sensor-17"})
	fmt.Printf("policy %s: window %d, buffer %d bytes\n", p.Name, p.ToClient.Window, p.ToClient.Buffer)

	// Output:
	// the listener leads to plant at broker.example.com:1883
	// policy sensors: window 4, buffer 8192 bytes
}
