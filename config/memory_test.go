package config

import (
	"testing"
	"testing/fstest"
)

func TestTheTightestOfNestedControlGroupsBoundsMemory(t *testing.T) {
	const (
		v1        = "memory.limit_in_bytes"
		unlimited = "9223372036854771712"
	)
	for name, c := range map[string]struct {
		groups string
		files  map[string]string
		want   int64
	}{
		"v2, the group itself": {"0::/a/b", map[string]string{"a/b/memory.max": "600", "a/memory.max": "800"}, 300},
		"v2, a grandparent":    {"0::/a/b/c", map[string]string{"a/b/c/memory.max": "max", "a/memory.max": "800"}, 400},
		"v2, a namespace":      {"0::/", map[string]string{"memory.max": "800", "other/memory.max": "2"}, 400},
		"v2, no controller":    {"0::/a/b", map[string]string{"a/b/cgroup.procs": "1", "a/memory.max": "800"}, 400},
		"v1, a parent": {
			"5:cpu:/other\n4:memory:/a/b:c\n0::/",
			map[string]string{"memory/a/b:c/" + v1: unlimited, "memory/a/" + v1: "800", "memory/other/" + v1: "2"}, 400,
		},
		"v1, controllers together": {"4:cpu,memory:/a", map[string]string{"memory/a/" + v1: "800"}, 400},
		"v1, a container":          {"4:memory:/docker/1f", map[string]string{"memory/" + v1: "800"}, 400},
		"v1, inside a container":   {"4:memory:/docker/1f/unit", map[string]string{"memory/" + v1: "800", "memory/unit/" + v1: "600"}, 300},
		"no limit":                 {"4:memory:/a", map[string]string{"memory/a/" + v1: unlimited}, 5000},
		"no control groups":        {"", nil, 5000},
	} {
		root := fstest.MapFS{"proc/self/cgroup": {Data: []byte(c.groups + "\n")}}
		for file, text := range c.files {
			root["sys/fs/cgroup/"+file] = &fstest.MapFile{Data: []byte(text + "\n")}
		}
		if got := fitMemoryIn(root, 5000); got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}
