package test

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	. "github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// texts returns the project's files with one of the extensions, by path.
func texts(t *testing.T, extensions ...string) map[string]string {
	all := map[string]string{}
	Check(t, filepath.WalkDir("..", func(path string, d fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		// In a linked worktree .git is a file, for which SkipDir would skip the rest of the project.
		if d.IsDir() && slices.Contains([]string{"testdata", ".git", "dist"}, d.Name()) {
			return fs.SkipDir
		}
		if !slices.ContainsFunc(extensions, func(extension string) bool { return strings.HasSuffix(path, extension) }) {
			return nil
		}
		text, err := os.ReadFile(path)
		all[path] = string(text)
		return err
	}))
	same(t, "there are such files", len(all) > 0, true)
	return all
}

// build is not bounded by Patience, as an empty build cache takes longer.
func build(t *testing.T, cmd *exec.Cmd) {
	cmd.Dir = ".."
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
}

func TestTheExamplesRun(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	build(t, exec.Command("go", "build", "-buildvcs=false", "-o", dir, "./examples/quickstart", "./examples/request-response"))
	same(t, "request-response", output(t, filepath.Join(dir, "request-response")), "request  \"hello\", to be answered on replies/7\nresponse \"HELLO\", for call-1\n")
	// With backpressure the alarm has fewer than 500 readings ahead of it. How many it has otherwise depends on the machine.
	want := `(?s)500 of 500 +500 of 500.*duplicates +[1-9]\d* +0\n.*all 16000 readings.*with backpressure[^\n]*\n +readings ahead of it +\d+ +[1-4]?\d?\d\n`
	// Its scenes take half a minute on an idle machine.
	if out := outputWithin(t, 10*Patience, filepath.Join(dir, "quickstart")); !regexp.MustCompile(want).MatchString(out) {
		t.Errorf("the quickstart printed\n%s", out)
	}
}

func TestEveryConfigurationFileIsValidAndTidy(t *testing.T) {
	t.Setenv("SLUICE_UPSTREAM", "broker")
	t.Setenv("REDIS_PASSWORD", "password")
	for path, text := range texts(t, ".hcl") {
		if _, found := config.Load(path); len(found) > 0 {
			t.Error(found)
		}
		if tidy, _ := config.Format(path, []byte(text)); string(tidy) != text {
			t.Errorf("%s needs sluice fmt", path)
		}
	}
}

func TestTheDocsConfigurationsLoadAndTheirLinksLead(t *testing.T) {
	t.Setenv("REDIS_URL", "redis://redis")
	t.Setenv("BROKERS", "one:1883,two:1883")
	cert := NewAuthority(t)
	revocations := WriteFile(t, "crl.pem", "%s", cert.Revoke(t, time.Hour))
	files := strings.NewReplacer(`"crl.pem"`, fmt.Sprintf("%q", revocations),
		`"cert.pem"`, fmt.Sprintf("%q", cert.File), `"ca.pem"`, fmt.Sprintf("%q", cert.File), `"key.pem"`, fmt.Sprintf("%q", cert.KeyFile))
	for path, text := range texts(t, ".md") {
		for _, block := range regexp.MustCompile("(?s)```hcl\n(.*?)```").FindAllStringSubmatch(text, -1) {
			hcl := files.Replace(block[1])
			for kind, filler := range map[string]string{"listener": `{}`, "upstream": `{ addresses = ["broker"] }`} {
				if !strings.Contains(hcl, kind+` "`) {
					hcl += fmt.Sprintf("%s \"filler\" %s\n", kind, filler)
				}
			}
			if _, found := config.Load(WriteFile(t, "sluice.hcl", "%s", hcl)); len(found) > 0 {
				t.Errorf("%s: %v", path, found)
			}
		}
		for _, link := range regexp.MustCompile(`\]\(([^):#]+)[^):]*\)`).FindAllStringSubmatch(text, -1) {
			if _, err := os.Stat(filepath.Join(filepath.Dir(path), link[1])); err != nil {
				t.Errorf("%s: %v", path, err)
			}
		}
	}
}

func TestEveryMetricThatIsNamedExistsAndEveryOneIsDocumented(t *testing.T) {
	t.Parallel()
	c := before(Sink(t, nil))
	c.Top = fmt.Sprintf("cluster {\nredis = \"redis://%s\"\n}", FreeAddress())
	s := start(t, c)
	Dial(t, s.Address, Hello(codec.V5, "c"))
	page, all := s.Get("/metrics"), texts(t, ".md", ".json", ".yaml")
	for path, text := range all {
		for _, name := range regexp.MustCompile(`\bsluice_[a-z][a-z_]*`).FindAllString(text, -1) {
			if !regexp.MustCompile(`(?m)^(# TYPE )?` + name + `[ {]`).MatchString(page) {
				t.Errorf("%s names %s", path, name)
			}
		}
	}
	for _, match := range regexp.MustCompile(`# TYPE (sluice_\w+)|(?:reason|limit|cause)="(\w+)"`).FindAllStringSubmatch(page, -1) {
		if name := "`" + match[1] + match[2] + "`"; !strings.Contains(all[filepath.FromSlash("../docs/metrics.md")], name) {
			t.Fatalf("docs/metrics.md lacks %s", name)
		}
	}
}

func TestPromtoolTakesTheAlertsAndTheDashboardsQueries(t *testing.T) {
	t.Parallel()
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	for _, text := range texts(t, "dashboard.json") {
		Check(t, json.Unmarshal([]byte(text), &dashboard))
	}
	rules := "groups:\n- name: dashboard\n  rules:\n"
	for i, panel := range dashboard.Panels {
		for j, target := range panel.Targets {
			rules += fmt.Sprintf("  - {record: query_%d_%d, expr: %q}\n", i, j, strings.ReplaceAll(target.Expr, "$__rate_interval", "1m"))
		}
	}
	out := output(t, Program(t, "promtool"), "check", "rules", "../examples/monitoring/alerts.yaml", WriteFile(t, "rules.yaml", "%s", rules))
	same(t, "files with rules", len(regexp.MustCompile(`SUCCESS: [1-9]`).FindAllString(out, -1)), 2)
}
