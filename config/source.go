package config

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"os"
	"path/filepath"
	"strings"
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
	cfg := l.load(s.path)
	s.referenced = l.referenced
	s.loaded = string(l.digest.Sum(nil))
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

// readInto reads a file and adds it to a digest. A failure to read is added too, so that a file that appears is a change.
func readInto(digest hash.Hash, name string) ([]byte, error) {
	raw, err := os.ReadFile(name)
	_, _ = fmt.Fprintf(digest, "%q %t %d %s", name, err == nil, len(raw), raw)
	return raw, err
}

// Files returns a file's own name or, in order, the names of a folder's *.hcl files that are not hidden.
func Files(path string) (names []string, err error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	if !info.IsDir() {
		return []string{path}, nil
	}
	entries, err := os.ReadDir(path)
	for _, e := range entries {
		isHCL := strings.EqualFold(filepath.Ext(e.Name()), ".hcl")
		hidden := strings.HasPrefix(e.Name(), ".")
		if isHCL && !hidden && !e.IsDir() {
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
	address, secure, err := brokerAddress(upstream, false)
	if err != nil {
		return nil, fmt.Errorf("upstream: %w", err)
	}
	u := defaultUpstream("broker")
	u.Addresses = []string{address}
	if secure {
		u.TLS = &UpstreamTLS{}
	}
	l := defaultListener("mqtt")
	l.Address, err = listenAddress(listen, mqttPort)
	if err != nil {
		return nil, fmt.Errorf("listen: %w", err)
	}
	if isOwnUpstream(l.Address, address) {
		return nil, fmt.Errorf("sluice would listen on %s and so be its own upstream: give it another port to listen on", l.Address)
	}
	l.Upstream = u.Name
	cfg := defaults()
	cfg.simple = true
	cfg.Listeners = []Listener{l}
	cfg.Upstreams = []Upstream{u}
	return cfg, nil
}

// SimpleAdmin returns the admin block that has only an address, which is read as it is in a file.
func SimpleAdmin(address string) (*Admin, error) {
	address, err := loopbackIfBare(address)
	if err == nil {
		address, err = listenAddress(address, adminPort)
	}
	if err != nil {
		return nil, fmt.Errorf("admin: %w", err)
	}
	return &Admin{Address: address}, nil
}
