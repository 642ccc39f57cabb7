package topic

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

// matchesByTheStandard is the rule of MQTT 4.7, written as plainly as can be.
func matchesByTheStandard(filter, topic string) bool {
	wanted, levels := strings.Split(filter, "/"), strings.Split(topic, "/")
	if strings.HasPrefix(topic, "$") && (wanted[0] == "+" || wanted[0] == "#") {
		return false
	}
	for i, level := range wanted {
		if level == "#" {
			return true
		}
		if i == len(levels) || (level != "+" && level != levels[i]) {
			return false
		}
	}
	return len(wanted) == len(levels)
}

func TestATreeMatchesAsTheStandardSaysWhileFiltersComeAndGo(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	path := func(from ...string) string {
		levels := make([]string, 1+random.IntN(4))
		for i := range levels {
			levels[i] = from[random.IntN(len(from))]
		}
		return strings.Join(levels, "/")
	}
	var tree Tree[int]
	filters := map[int]string{}
	for step := range 20_000 {
		id := random.IntN([]int{6, 400}[step/5000%2])
		if filter, present := filters[id]; present {
			tree.Remove(filter, id)
			delete(filters, id)
		} else {
			filters[id] = []string{path("a", "ab", "", "+", "$s"), path("a", "+") + "/#", "#"}[random.IntN(3)]
			tree.Insert(filters[id], id)
		}
		topic := path("a", "ab", "", "$s")
		var got, want []int
		tree.Match([]byte(topic), func(id int) { got = append(got, id) })
		for id, filter := range filters {
			if matchesByTheStandard(filter, topic) {
				want = append(want, id)
			}
		}
		slices.Sort(got)
		slices.Sort(want)
		if !slices.Equal(got, want) {
			t.Fatalf("step %d: %q matches %v, not %v, of %v", step, topic, got, want, filters)
		}
	}
	for id, filter := range filters {
		tree.Remove(filter, id)
	}
	if !tree.Empty() {
		t.Error("levels are left without a filter")
	}
}
