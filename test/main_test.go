// Package test runs the real binary against real brokers and clients, on loopback.
// With SLUICE_DRIVER=goroutines in the environment it does so without the event loop.
//
// A test calls t.Parallel unless it measures memory, takes most of the descriptors or needs the CPU to itself.
// Go runs those tests first, one at a time.
package test

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	. "github.com/mqtt-sluice/sluice/internal/mqtttest"
	_ "github.com/mqtt-sluice/sluice/proxy" // so that a change to it is not hidden by the test cache
)

const mib = 1 << 20

// noProfile lets a build use the packages that were compiled for the tests. The profile would have each compiled once more.
const noProfile = "-pgo=off"

var (
	buildDir string
	// checked has the race detector if the tests have. lean never has, for tests of memory and of crowds.
	checked = sync.OnceValues(func() (string, error) {
		if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
			return Build(filepath.Join(buildDir, "checked"), noProfile, "-race")
		}
		return lean()
	})
	lean = sync.OnceValues(func() (string, error) { return Build(filepath.Join(buildDir, "lean"), noProfile) })
)

// testsPerCore is how many tests run side by side for each core. Go's default is one, but these tests mostly wait.
const testsPerCore = 3

func TestMain(m *testing.M) {
	// The command line is parsed later, so -parallel still overrides this.
	err := flag.Set("test.parallel", strconv.Itoa(testsPerCore*runtime.GOMAXPROCS(0)))
	if err != nil {
		panic(err)
	}
	buildDir, err = os.MkdirTemp("", "sluice")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(buildDir)
	m.Run()
}

func binary(t *testing.T, build func() (string, error)) string {
	t.Helper()
	path, err := build()
	Check(t, err)
	return path
}

func start(t *testing.T, c Config) *Sluice {
	t.Helper()
	return StartSluice(t, c, binary(t, checked))
}

func before(broker string) Config { return Config{Brokers: []string{broker}} }

func legacy(broker, more string) Config {
	return Config{Brokers: []string{broker}, Upstream: "protocol = \"3.1.1\"\n" + more}
}

// output runs a program to its end, and returns its standard output.
func output(t *testing.T, program string, args ...string) string {
	t.Helper()
	return outputWithin(t, Patience, program, args...)
}

func outputWithin(t *testing.T, limit time.Duration, program string, args ...string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), limit)
	defer cancel()
	var complaints strings.Builder
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Stderr, cmd.WaitDelay = &complaints, time.Second
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s%s", program, args, err, out, complaints.String())
	}
	return string(out)
}

func same[V any](t *testing.T, what string, got, want V) {
	t.Helper()
	if g, w := fmt.Sprintf("%+v", got), fmt.Sprintf("%+v", want); g != w {
		t.Fatalf("%s: got %.600s, want %.600s", what, g, w)
	}
}

// awaitMentions waits until one reading of a text has all that is wanted, and returns that reading.
func awaitMentions(t *testing.T, what string, read func() string, wanted ...string) (text string) {
	t.Helper()
	defer func() {
		if t.Failed() {
			t.Logf("%s was last:\n%s", what, text)
		}
	}()
	Becomes(t, "what "+what+" lacks", func() []string {
		text = read()
		return slices.DeleteFunc(slices.Clone(wanted), func(want string) bool { return strings.Contains(text, want) })
	}, nil)
	return text
}

func await[V any](t *testing.T, what string, c <-chan V) (v V) {
	t.Helper()
	select {
	case v = <-c:
	case <-time.After(Patience):
		t.Fatalf("still waiting for %s", what)
	}
	return v
}

func numbers(n int) (all []string) {
	for i := range n {
		all = append(all, strconv.Itoa(i))
	}
	return all
}
