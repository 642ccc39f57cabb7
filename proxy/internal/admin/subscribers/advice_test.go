package subscribers

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/internal/mqtttest"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

const base = `
listener "mqtt" {}
upstream "b" { addresses = ["broker"] }
`

const policies = `
policy "phones" {
  match { username = ["phone"] }
  backpressure { enabled = false }
}
policy "protected" {
  match { username = ["store"] }
  backpressure { topics = ["a/#"] }
}
`

func load(t *testing.T, text string) policy.Set {
	t.Helper()
	cfg, found := config.Load(mqtttest.WriteFile(t, "sluice.hcl", "%s", base+text))
	if len(found) > 0 {
		t.Fatalf("%v in\n%s", found, text)
	}
	return cfg.Policies
}

func losing(name string) *stats.Subscriber {
	return &stats.Subscriber{Name: name, Policy: "default", Connected: true, Delivered: 1, Missed: 9, Backpressure: stats.TooSlow}
}

func TestAdviceFitsTheSubscribersCase(t *testing.T) {
	type row = stats.Subscriber
	withBlock := func(s *row, state stats.Backpressure) {
		s.HasBlock = true
		s.Policy = "protected"
		s.MaxMessages = 500
		s.Backpressure = state
	}
	const block = `client_id = ["x"]`
	status := &stats.Status{Policies: load(t, policies)}
	for name, c := range map[string]struct {
		change    func(*row)
		says, fix string
	}{
		"too slow":    {func(s *row) { s.PerSecond = 200 }, "At 200 messages a second, it is too slow", block},
		"automatic":   {func(s *row) { s.Backpressure = stats.Automatic }, "It paused|ACL", block},
		"denied":      {func(s *row) { s.Delivered = 0 }, "probably denies", ""},
		"overloaded":  {func(s *row) { s.Backpressure = stats.GivenUp }, "patience", block},
		"turned off":  {func(s *row) { s.Backpressure = stats.Off }, "auto_backpressure { enabled = false }", block},
		"exempt":      {func(s *row) { s.Backpressure, s.Policy = stats.Off, "phones" }, `policy has backpressure { enabled|before policy "phones"`, block},
		"away":        {func(s *row) { s.Connected = false }, "not connected|max_queued_messages", block},
		"nameless":    {func(s *row) { s.Name = "" }, "without an identifier|by its username", "backpressure {}"},
		"protected":   {func(s *row) { withBlock(s, stats.Protected) }, "fewer than the 500|ACL|topics|away", "messages = 100"},
		"hung":        {func(s *row) { withBlock(s, stats.GivenUp); s.Missed = 0 }, "is given up|give_up_after", `give_up_after = "60s"`},
		"observed":    {func(s *row) { withBlock(s, stats.Off); s.Observed = true }, "observe mode", `mode = "enforce"`},
		"a group":     {func(s *row) { s.IsGroup, s.Members = true, []string{"b", "a"} }, "Every member|look like loss", `["a", "b"]`},
		"with a star": {func(s *row) { s.Name = "a*" }, "fits no other client", `["a*"]`},
	} {
		s := losing("x")
		c.change(s)
		got := Advise([]*row{s}, status)[0]
		for want := range strings.SplitSeq(c.says, "|") {
			if !strings.Contains(got.Warning+got.Cause+got.Advice, want) {
				t.Errorf("%s lacks %q: %+v", name, want, got)
			}
		}
		if !strings.Contains(got.Fix, c.fix) || (c.fix == "") != (got.Fix == "") {
			t.Errorf("%s has the fix %q, and not %q", name, got.Fix, c.fix)
		}
	}
}

func TestTheAdvisedBlocksLoadTogetherAndProtectAnyIdentifier(t *testing.T) {
	const present = policies + "policy \"default\" { mode = \"observe\" }\n"
	var troubled []*stats.Subscriber
	for _, id := range []string{
		"pump-7", `a"b\c`, "${env(1)}", "$${x}", "%{if}", "a,b", " space ", "^a.+$", "x*y", "\n\t\x1b[2J", "é\u202e", "cafe\u0301",
		"“curly”\u00a0", "bad\xff", "nul\x00", "\U000e0001", strings.Repeat("ü", 400),
	} {
		troubled = append(troubled, losing(id))
	}
	text := present
	for _, a := range Advise(troubled, &stats.Status{Policies: load(t, present)}) {
		text += a.Fix + "\n"
	}
	set := load(t, text)
	for _, s := range troubled {
		if p := set.Select(policy.Client{ID: s.Name}); p.Backpressure == nil || p.Mode != policy.Enforce {
			t.Errorf("%q gets policy %s of\n%s", s.Name, p.Name, text)
		}
	}
	if p := set.Select(policy.Client{ID: "bystander"}); p != set.Default {
		t.Errorf("another client gets policy %s", p.Name)
	}
}

func TestWithoutAFileTheFixIsAFlagForEachMember(t *testing.T) {
	group := losing("$share/g/t")
	group.IsGroup = true
	group.Members = []string{"worker-1", "$(two words)"}
	got := Advise([]*stats.Subscriber{group}, &stats.Status{FromFlags: true})[0].Fix
	if want := "--backpressure '$(two words)' --backpressure worker-1"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestARecentLossIsWorseThanBeingGivenUpAndThatThanALag(t *testing.T) {
	all := []*stats.Subscriber{
		{Name: "old loss", Missed: 900, SinceMissed: 15 * time.Minute},
		{Name: "lag", Lag: 900},
		{Name: "given up", Lag: 5, Backpressure: stats.GivenUp},
		{Name: "small loss", Missed: 1},
		{Name: "large loss", Missed: 2, SinceMissed: 14 * time.Minute},
	}
	slices.SortFunc(all, WorstFirst)
	for i, want := range []string{"large loss", "small loss", "given up", "lag", "old loss"} {
		if all[i].Name != want || IsInTrouble(all[i]) != (i < 3) {
			t.Errorf("place %d has %s, which is in trouble: %v", i, all[i].Name, IsInTrouble(all[i]))
		}
	}
}
