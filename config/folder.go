package config

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/hashicorp/hcl/v2"
)

// load reads a file or a folder. A file that cannot be read or parsed is left out, and the others are still checked.
func (l *loader) load(path string) *Config {
	names, err := Files(path)
	if err != nil {
		l.fail(nil, "Cannot read the configuration", "%v.", err)
	}
	var bodies []hcl.Body
	for _, name := range names {
		raw, err := readInto(l.digest, name)
		if err != nil {
			l.fail(nil, "Cannot read the configuration", "%v.", err)
			continue
		}
		body := l.parse(name, raw)
		if body != nil {
			bodies = append(bodies, body)
		}
	}
	l.warnOfUnreadJSON(path)
	if len(bodies) == 0 {
		return nil
	}
	l.incomplete = len(bodies) < len(names)
	return l.config(hcl.MergeBodies(bodies))
}

// warnOfUnreadJSON names a folder's *.json files that look like configuration. They are not loaded,
// because a folder may hold JSON that is meant for another program, or from which its HCL was made.
func (l *loader) warnOfUnreadJSON(folder string) {
	entries, _ := os.ReadDir(folder) // a file has no entries
	for _, e := range entries {
		isJSON := strings.EqualFold(filepath.Ext(e.Name()), ".json")
		if !isJSON || strings.HasPrefix(e.Name(), ".") {
			continue
		}
		name := filepath.Join(folder, e.Name())
		if looksLikeConfiguration(name) {
			l.warn(nil, name+" is not read",
				"Of a folder, only the *.hcl files are read. They may hold JSON, so rename it to %s.hcl, or give the file itself as --config.", e.Name())
		}
	}
}

// looksLikeConfiguration reports whether a file is a JSON object with one of sluice's blocks.
func looksLikeConfiguration(name string) bool {
	const largest = 1 << 20
	info, err := os.Stat(name)
	if err != nil || !info.Mode().IsRegular() || info.Size() > largest {
		return false
	}
	raw, _ := os.ReadFile(name) // what cannot be read is no JSON either
	var object map[string]json.RawMessage
	err = json.Unmarshal([]byte(plain(raw)), &object)
	return err == nil && slices.ContainsFunc(topBlocks, func(block string) bool {
		return object[strings.TrimSuffix(block, " NAME")] != nil
	})
}
