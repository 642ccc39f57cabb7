package session_test

import (
	"flag"
	"os"
	"testing"
)

// TestMain makes the simulation the same in every run. Flags override it, so the long mode is
//
//	go test ./proxy/internal/session -run EveryHistory -timeout 0 -rapid.checks 1000000 -rapid.seed 0
//
// where a seed of 0 stands for a new one.
func TestMain(m *testing.M) {
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.checks": "1000", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	os.Exit(m.Run())
}
