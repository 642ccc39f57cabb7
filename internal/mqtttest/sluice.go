package mqtttest

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
)

// Build compiles sluice with some flags of go build, and returns the binary's path.
func Build(dir string, flags ...string) (string, error) {
	binary := filepath.Join(dir, "sluice")
	args := slices.Concat([]string{"build", "-buildvcs=false", "-o", binary}, flags, []string{"github.com/mqtt-sluice/sluice/cmd/sluice"})
	out, err := exec.Command("go", args...).CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("building sluice: %w\n%s", err, out)
	}
	return binary, nil
}

// Config is the HCL that goes into each block of a configuration with one listener and one upstream.
type Config struct {
	Brokers                                []string
	Top, Admin, Listener, Upstream, Policy string
}

// Sluice is the real binary, running.
type Sluice struct {
	*Process
	Admin string
	Path  string // of its configuration
}

// StartSluice runs a command line that ends in sluice's binary.
func StartSluice(t T, c Config, command ...string) *Sluice {
	t.Helper()
	s := &Sluice{Process: &Process{t: t, Address: FreeAddress()}, Admin: FreeAddress(), Path: filepath.Join(t.TempDir(), "sluice.hcl")}
	s.Write(c)
	s.Process = Start(t, s.Address, exec.Command(command[0], slices.Concat(command[1:], []string{"run", "--config", s.Path})...))
	s.Get("/healthz") // it answers once sluice has joined its cluster
	t.Cleanup(func() {
		if log := s.Log(); strings.Contains(log, "DATA RACE") || strings.Contains(log, "panic") {
			t.Errorf("sluice went wrong:\n%.8000s", log)
		}
	})
	return s
}

// Text returns a configuration with this sluice's addresses.
func (s *Sluice) Text(c Config) string {
	return fmt.Sprintf(`admin {
  address = %q
  %s
}
listener "mqtt" {
  address = %q
  %s
}
upstream "broker" {
  addresses = ["%s"]
  %s
}
policy "default" {
  %s
}
%s
`, s.Admin, c.Admin, s.Address, c.Listener, strings.Join(c.Brokers, `", "`), c.Upstream, c.Policy, c.Top)
}

// Write replaces the configuration file in one step.
func (s *Sluice) Write(c Config) {
	Check(s.t, os.WriteFile(s.Path+".new", []byte(s.Text(c)), 0o600))
	Check(s.t, os.Rename(s.Path+".new", s.Path))
}

// Reload applies a configuration by SIGHUP.
func (s *Sluice) Reload(c Config) {
	s.t.Helper()
	s.Write(c)
	// The first reload to end may have begun before the write, as sluice also watches the file. The second cannot have.
	for range 2 {
		before := s.Metric("sluice_reloads_total")
		s.Signal(syscall.SIGHUP)
		s.AwaitMetricAbove(before, "sluice_reloads_total")
	}
}

// Get returns a page of the admin port, whatever its status.
func (s *Sluice) Get(route string) string {
	s.t.Helper()
	direct := http.Client{Timeout: Patience, Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := direct.Get("http://" + s.Admin + route)
	Check(s.t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	Check(s.t, err)
	return string(body)
}

// Metric adds up the series of a metric that have all the given texts in their labels.
// It waits for the metric to exist, as those of a policy appear only with its first client.
func (s *Sluice) Metric(name string, labels ...string) (total float64) {
	s.t.Helper()
	var page string
	Eventually(s.t, "the metric "+name+" to exist", func() bool {
		page = s.Get("/metrics")
		return strings.Contains(page, "# TYPE "+name+" ")
	})
	for line := range strings.Lines(page) {
		isSeries := strings.HasPrefix(line, name+"{") || strings.HasPrefix(line, name+" ")
		lacksLabel := slices.ContainsFunc(labels, func(label string) bool { return !strings.Contains(line, label) })
		if isSeries && !lacksLabel {
			value, err := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndexByte(line, ' '):]), 64)
			Check(s.t, err)
			total += value
		}
	}
	return total
}

// AwaitMetric waits until Metric returns want.
func (s *Sluice) AwaitMetric(want float64, name string, labels ...string) {
	s.t.Helper()
	Becomes(s.t, fmt.Sprint(name, labels), func() float64 { return s.Metric(name, labels...) }, want)
}

// AwaitMetricAbove waits until Metric returns more than floor.
func (s *Sluice) AwaitMetricAbove(floor float64, name string, labels ...string) {
	s.t.Helper()
	Eventually(s.t, fmt.Sprint(name, labels, " to exceed ", floor), func() bool { return s.Metric(name, labels...) > floor })
}
