package config

import (
	"io/fs"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
)

// fitMemory lowers a memory limit to half of what the process's control group allows.
func fitMemory(limit int64) int64 { return fitMemoryIn(os.DirFS("/"), limit) }

func fitMemoryIn(root fs.FS, limit int64) int64 {
	for _, h := range hierarchies {
		for _, file := range h.limitFiles(root) {
			text, _ := fs.ReadFile(root, file)
			if n, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64); err == nil && n > 0 {
				limit = min(limit, n/2)
			}
		}
	}
	return limit
}

// hierarchy is where one version of control groups keeps memory limits.
type hierarchy struct {
	controller string // as /proc/self/cgroup names it
	mount      string
	limitFile  string
}

var hierarchies = []hierarchy{
	{controller: "", mount: "sys/fs/cgroup", limitFile: "memory.max"},
	{controller: "memory", mount: "sys/fs/cgroup/memory", limitFile: "memory.limit_in_bytes"},
}

// limitFiles lists the files of the process's group and of each of its ancestors, whose limits bind too.
func (h hierarchy) limitFiles(root fs.FS) []string {
	files := []string{path.Join(h.mount, h.limitFile)}
	for group := h.visibleGroup(root); group != "/"; group = path.Dir(group) {
		files = append(files, path.Join(h.mount, group, h.limitFile))
	}
	return files
}

// visibleGroup returns the process's group as a path from the mount. In a container without a cgroup namespace, the mount
// is the container's own group, while the group is named from the host's root. So leading names that are not there are dropped.
func (h hierarchy) visibleGroup(root fs.FS) string {
	names := strings.Split(h.group(root), "/")
	for ; len(names) > 0; names = names[1:] {
		group := path.Join("/", path.Join(names...))
		_, err := fs.Stat(root, path.Join(h.mount, group))
		if err == nil {
			return group
		}
	}
	return "/"
}

// group finds the process's group in lines of the form ID:CONTROLLER,CONTROLLER:PATH.
func (h hierarchy) group(root fs.FS) string {
	groups, _ := fs.ReadFile(root, "proc/self/cgroup") // there is none outside Linux
	for line := range strings.Lines(string(groups)) {
		fields := strings.SplitN(strings.TrimSpace(line), ":", 3)
		if len(fields) == 3 && slices.Contains(strings.Split(fields[1], ","), h.controller) {
			return fields[2]
		}
	}
	return "/"
}
