package config

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"os"
	"path/filepath"
	"strings"

	"github.com/hashicorp/hcl/v2"
)

// Load reads a file, or a folder's *.hcl files. The Config is nil if there are errors.
func Load(path string) (*Config, Diagnostics) { return NewSource(path).Load() }

// Source is a configuration on disk that can be watched. It is not safe for concurrent use.
type Source struct {
	path       string
	referenced []string // certificates and keys
	loaded     string   // the digest of what was last loaded
	seen       string   // and of what was last polled
}

// NewSource returns the source for a file or a folder.
func NewSource(path string) *Source { return &Source{path: path} }

// Load reads the configuration. The Config is nil if there are errors.
func (s *Source) Load() (*Config, Diagnostics) {
	l := newLoader()
	var bodies []hcl.Body
	names, err := Files(s.path)
	if err != nil {
		l.fail(nil, "Cannot read the configuration", "%v.", err)
	}
	for _, name := range names {
		if raw, err := readInto(l.digest, name); err != nil {
			l.fail(nil, "Cannot read the configuration", "%v.", err)
		} else if body := l.parse(name, raw); body != nil {
			bodies = append(bodies, body)
		}
	}
	var cfg *Config
	if !l.found.HasErrors() {
		cfg = l.config(hcl.MergeBodies(bodies))
	}
	s.referenced, s.loaded = l.referenced, string(l.digest.Sum(nil))
	if l.found.HasErrors() {
		cfg = nil
	}
	return cfg, l.diagnostics()
}

// Changed reports whether the files, or the certificates that they name, differ from what was last loaded
// and are as they were at the previous call. A file that is still being written is thus left alone.
func (s *Source) Changed() bool {
	digest := sha256.New()
	names, _ := Files(s.path)
	for _, name := range append(names, s.referenced...) {
		_, _ = readInto(digest, name) // Load will say what is wrong
	}
	before := s.seen
	s.seen = string(digest.Sum(nil))
	return s.seen != s.loaded && s.seen == before
}

func readInto(digest hash.Hash, name string) ([]byte, error) {
	raw, err := os.ReadFile(name)
	_, _ = fmt.Fprintf(digest, "%q %t %d %s", name, err == nil, len(raw), raw)
	return raw, err
}

// Files returns a file's own name or, in order, the names of a folder's *.hcl files that are not hidden.
func Files(path string) (names []string, err error) {
	if info, err := os.Stat(path); err != nil {
		return nil, err
	} else if !info.IsDir() {
		return []string{path}, nil
	}
	entries, err := os.ReadDir(path)
	for _, e := range entries {
		if strings.EqualFold(filepath.Ext(e.Name()), ".hcl") && !strings.HasPrefix(e.Name(), ".") && !e.IsDir() {
			names = append(names, filepath.Join(path, e.Name()))
		}
	}
	if err == nil && len(names) == 0 {
		err = errors.New(path + " holds no *.hcl file")
	}
	return names, err
}

// Simple returns the configuration for one listener before one broker, with every default.
func Simple(upstream, listen string) (*Config, error) {
	cfg, u, l := defaults(), defaultUpstream("broker"), defaultListener("mqtt")
	address, secure, err := brokerAddress(upstream, false)
	if err != nil {
		return nil, fmt.Errorf("upstream: %w", err)
	}
	if u.Addresses = []string{address}; secure {
		u.TLS = &UpstreamTLS{}
	}
	if l.Address, err = listenAddress(listen, mqttPort); err != nil {
		return nil, fmt.Errorf("listen: %w", err)
	}
	if loops(l.Address, address) {
		return nil, fmt.Errorf("sluice would listen on %s and so be its own upstream: give it another port to listen on", l.Address)
	}
	l.Upstream = u.Name
	cfg.Listeners, cfg.Upstreams = []Listener{l}, []Upstream{u}
	return cfg, nil
}
