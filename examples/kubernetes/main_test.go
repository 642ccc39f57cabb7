// Package kubernetes checks the Helm chart and the example manifests. It is a module of its own, to keep Helm and
// Kubernetes out of sluice's go.mod.
package kubernetes

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"testing"
)

// sluiceBinary is built from this repository before the tests run.
var sluiceBinary string

func TestMain(m *testing.M) {
	status, err := buildAndRun(m)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
	}
	os.Exit(status)
}

func buildAndRun(m *testing.M) (int, error) {
	dir, err := os.MkdirTemp("", "sluice-kubernetes")
	if err != nil {
		return 1, err
	}
	defer os.RemoveAll(dir)
	sluiceBinary = filepath.Join(dir, "sluice")
	out, err := exec.Command("go", "-C", "../..", "build", "-buildvcs=false", "-pgo=off", "-o", sluiceBinary, "./cmd/sluice").CombinedOutput()
	if err != nil {
		return 1, fmt.Errorf("building sluice: %w\n%s", err, out)
	}
	return m.Run(), nil
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func same[V any](t *testing.T, what string, got, want V) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s: got %+v, want %+v", what, got, want)
	}
}

func readFile(t *testing.T, path string) string {
	text, err := os.ReadFile(path)
	check(t, err)
	return string(text)
}

func writeFile(t *testing.T, path, text string) {
	check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	check(t, os.WriteFile(path, []byte(text), 0o644))
}
