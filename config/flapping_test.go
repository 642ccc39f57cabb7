package config

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/policy"
)

func TestFlappingAndDenyAreInheritedAndCanBeTurnedOff(t *testing.T) {
	path := filepath.Join(t.TempDir(), "sluice.hcl")
	err := os.WriteFile(path, []byte(`
listener "mqtt" {}
upstream "broker" { addresses = ["broker"] }
admin { pprof = true }
policy "default" {
  deny = true
  flapping { connects = 5 }
}
policy "patient" {
  match { username = "a" }
  flapping { pause = "2s" }
}
policy "free" {
  match { username = "b" }
  deny = false
  flapping { enabled = false }
}`), 0o600)
	if err != nil {
		t.Fatal(err)
	}
	cfg, found := Load(path)
	if cfg == nil || len(found) != 1 || !strings.Contains(found[0].String(), `"patient" inherits deny`) {
		t.Fatalf("got %v", found)
	}
	patient := cfg.Policies.Matched[0]
	if !patient.Deny || *patient.Flapping != (policy.Flapping{Connects: 5, Per: time.Minute, Pause: 2 * time.Second}) {
		t.Errorf("got %+v", patient.Flapping)
	}
	if free := cfg.Policies.Matched[1]; free.Deny || free.Flapping != nil {
		t.Errorf("got %+v", free)
	}
	if *cfg.Policies.Default.Flapping == *patient.Flapping || !cfg.Admin.Pprof {
		t.Errorf("got %+v and %+v", cfg.Policies.Default.Flapping, cfg.Admin)
	}
}
