package config

import (
	"io/fs"
	"os"
	"path"
	"strconv"
	"strings"
)

// fitMemory lowers a memory limit to half of what the process's control group allows.
func fitMemory(limit int64) int64 { return fitMemoryIn(os.DirFS("/"), limit) }

func fitMemoryIn(root fs.FS, limit int64) int64 {
	files := []string{"sys/fs/cgroup/memory.max", "sys/fs/cgroup/memory/memory.limit_in_bytes"}
	groups, _ := fs.ReadFile(root, "proc/self/cgroup") // there is none outside Linux
	for line := range strings.Lines(string(groups)) {
		group, unified := strings.CutPrefix(strings.TrimSpace(line), "0::/")
		if !unified {
			continue
		}
		// The limit of every ancestor of the group binds too.
		for group != "" && group != "." {
			files = append(files, "sys/fs/cgroup/"+group+"/memory.max")
			group = path.Dir(group)
		}
	}
	for _, file := range files {
		text, _ := fs.ReadFile(root, file)
		if n, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64); err == nil && n > 0 {
			limit = min(limit, n/2)
		}
	}
	return limit
}
