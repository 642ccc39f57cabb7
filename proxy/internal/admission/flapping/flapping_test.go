package flapping

import (
	"strconv"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/policy"
)

var rule = policy.Flapping{Connects: 3, Per: 10 * time.Second, Pause: 5 * time.Second}

func TestAPauseFollowsTooManyConnectsInASlidingWindow(t *testing.T) {
	g := NewGuard()
	pump := Client{ID: "pump"}
	for _, step := range []struct {
		second  time.Duration
		refused bool
	}{{0, false}, {9, false}, {11, false}, {12, false}, {13, true}, {16, true}, {17, false}, {18, false}, {18, false}, {19, true}} {
		now := g.epoch.Add(step.second * time.Second)
		refused := g.Refuses(now, pump, policy.Enforce)
		if refused != step.refused {
			t.Fatalf("at second %d: refused is %t", step.second, refused)
		}
		if !refused {
			g.Accepted(now, pump, rule, policy.Enforce)
		}
		otherUserRefused := g.Refuses(now, Client{Username: "other", ID: "pump"}, policy.Enforce)
		if otherUserRefused {
			t.Fatal("another user is locked out")
		}
	}
}

func TestObserveModeOnlyCounts(t *testing.T) {
	g := NewGuard()
	for range 5 {
		refused := g.Refuses(g.epoch, Client{ID: "pump"}, policy.Observe)
		if refused {
			t.Fatal("it was refused")
		}
		g.Accepted(g.epoch, Client{ID: "pump"}, rule, policy.Observe)
	}
	pauses := g.Pauses(g.epoch)
	if g.Observed() != 2 || len(pauses) != 1 || !pauses[0].Observed {
		t.Errorf("counted %d, with %v", g.Observed(), pauses)
	}
	if ended := g.Pauses(g.epoch.Add(rule.Pause)); len(ended) != 0 {
		t.Errorf("still listed: %v", ended)
	}
}

func TestTheOldestClientsAreForgotten(t *testing.T) {
	g := NewGuard()
	for i := range maxCounted + 1000 {
		g.Accepted(g.epoch, Client{ID: strconv.Itoa(i)}, rule, policy.Enforce)
	}
	if g.accepted.Len() != maxCounted || g.times != maxCounted {
		t.Errorf("%d clients with %d times", g.accepted.Len(), g.times)
	}
}
