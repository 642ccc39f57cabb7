// Package top finds the loudest topics, clients, usernames and sources of the last minute, in a fixed amount of memory.
// It knows nothing of packets or connections.
package top

import (
	"bytes"
	"context"
	"hash/maphash"
	"net/netip"
	"runtime"
	"sync"
	"time"

	"github.com/mqtt-sluice/sluice/internal/plaintext"
)

const (
	// The minute is kept as twelve periods, and the oldest is dropped as a whole.
	period  = 5 * time.Second
	periods = 12
	// prefixLevels is how many of a topic's first levels are summed.
	prefixLevels = 2
)

// Counter counts for one server.
type Counter struct {
	shards  []Shard
	started time.Time

	mu          sync.Mutex // keeps a report from straddling two periods
	periodBegan time.Time
}

// Shard is the part of a Counter that one event loop writes to. Loops share no lock, and counting reads no clock.
type Shard struct {
	mu   sync.Mutex
	seed maphash.Seed
	slot int // of the present period
	// Each kind of activity has its own tables, so that a fan-out cannot push a sender out, nor messages a reconnect loop.
	tables [activities][subjects]table
}

type activity int

const (
	sent activity = iota
	delivered
	connects
	activities
)

type subject int

const (
	topics subject = iota
	prefixes
	clients
	usernames
	sources
	subjects
)

// New returns a counter with a shard for each event loop, and one for the connections that run on goroutines.
// Run must be running for it to forget.
func New() *Counter {
	now := time.Now()
	c := &Counter{shards: make([]Shard, runtime.GOMAXPROCS(0)+1), started: now, periodBegan: now}
	for i := range c.shards {
		c.shards[i].seed = maphash.MakeSeed()
	}
	return c
}

// Shard returns the shard of an event loop.
func (c *Counter) Shard(loop int) *Shard { return &c.shards[loop%len(c.shards)] }

// Run moves the minute on until ctx ends.
func (c *Counter) Run(ctx context.Context) {
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			c.beginPeriod()
		case <-ctx.Done():
			return
		}
	}
}

func (c *Counter) beginPeriod() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.periodBegan = time.Now()
	for i := range c.shards {
		c.shards[i].beginPeriod()
	}
}

func (s *Shard) beginPeriod() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.slot = (s.slot + 1) % periods
	for a := range activities {
		for of := range subjects {
			s.tables[a][of].beginPeriod(s.slot)
		}
	}
}

// Sample stands for some messages of one connection.
type Sample struct {
	Delivered          bool // by the broker, and not sent by the client
	Topic              []byte
	ClientID, Username string
	Messages, Bytes    int
}

// Count counts a sample. Long names that begin alike count as one.
func (s *Shard) Count(sample Sample) {
	var idBuffer, buffer nameBuffer
	id := plaintext.AppendClipped(idBuffer[:0], sample.ClientID)
	s.mu.Lock()
	defer s.mu.Unlock()
	tables := &s.tables[sent]
	if sample.Delivered {
		tables = &s.tables[delivered]
	}
	a := amount{s.slot, int64(sample.Messages), int64(sample.Bytes)}
	tables[clients].add(s.seed, id, a)
	if sample.Username != "" {
		tables[usernames].add(s.seed, plaintext.AppendClipped(buffer[:0], sample.Username), a)
	}
	countTopic := func(of subject, name []byte) {
		e := tables[of].add(s.seed, name, a)
		if !sample.Delivered {
			e.sender.vote(id, float64(a.messages))
		}
	}
	countTopic(topics, plaintext.AppendClipped(buffer[:0], sample.Topic))
	levels := sample.Topic[:min(len(sample.Topic), len(buffer)-len("#"))]
	end := 0
	for range prefixLevels {
		slash := bytes.IndexByte(levels[end:], '/')
		if slash < 0 {
			break
		}
		end += slash + 1
		prefix := append(buffer[:0], levels[:end]...)
		countTopic(prefixes, append(prefix, '#'))
	}
}

// CountConnect counts a CONNECT.
func (s *Shard) CountConnect(clientID, username string, source netip.Addr) {
	var buffer nameBuffer
	s.mu.Lock()
	defer s.mu.Unlock()
	tables := &s.tables[connects]
	one := amount{slot: s.slot, messages: 1}
	tables[clients].add(s.seed, plaintext.AppendClipped(buffer[:0], clientID), one)
	tables[sources].add(s.seed, source.Unmap().AppendTo(buffer[:0]), one)
	if username != "" {
		tables[usernames].add(s.seed, plaintext.AppendClipped(buffer[:0], username), one)
	}
}
