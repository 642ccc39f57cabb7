package top

import (
	"hash/maphash"

	"github.com/mqtt-sluice/sluice/internal/plaintext"
)

const (
	sets = 64
	ways = 8
	// fading is what is left of a weight after each period, so that those who have gone quiet make room.
	fading = 0.75
)

// table finds heavy hitters by the Space-Saving algorithm: a name that is not listed takes the place of the lightest one,
// and inherits its weight. So a name with more than its place's part of the traffic cannot be pushed out, however many others pass.
// A name can only be in the set that its hash picks, which makes the search for the lightest a short scan.
//
// The weights only decide who stays. What is reported is counted from the name's arrival, and is never too high.
type table struct {
	sets  *[sets]set // nil until the first count
	total counts
	// messages and bytes fade as the weights do. They give the mean size.
	messages, bytes float64
}

type set struct {
	hashes  [ways]uint64
	weights [ways]float64
	entries [ways]*entry
}

// entry is reused for the name that takes its place, so a table that is full does not allocate.
type entry struct {
	name []byte
	counts
	sender majority
}

// counts has a slot for each period of the last minute.
type counts [periods]struct{ messages, bytes int64 }

// amount is what one call counts, and the slot that it goes in.
type amount struct {
	slot            int
	messages, bytes int64
}

func (c *counts) add(a amount) {
	c[a.slot].messages += a.messages
	c[a.slot].bytes += a.bytes
}

// weigh counts an amount in the total, and returns its weight. Messages and bytes each make up half of all weight,
// so that a few large messages hold a place as well as many small ones.
func (t *table) weigh(a amount) float64 {
	t.total.add(a)
	t.messages += float64(a.messages)
	t.bytes += float64(a.bytes)
	return float64(a.messages) + float64(a.bytes)*t.messages/(t.bytes+1)
}

// add counts an amount for a name that has been clipped.
func (t *table) add(seed maphash.Seed, name []byte, a amount) *entry {
	if t.sets == nil {
		t.sets = new([sets]set)
	}
	hash := maphash.Bytes(seed, name)
	s := &t.sets[hash%sets]
	way := s.find(hash)
	if way < 0 {
		way = s.replaceLightest(hash, name)
	}
	s.weights[way] += t.weigh(a)
	e := s.entries[way]
	e.add(a)
	return e
}

// find returns the place of a hash, or -1. The seed is secret, so nobody can choose names that collide.
func (s *set) find(hash uint64) int {
	for way := range ways {
		if s.hashes[way] == hash && s.entries[way] != nil {
			return way
		}
	}
	return -1
}

func (s *set) replaceLightest(hash uint64, name []byte) int {
	lightest := 0
	for way := 1; way < ways; way++ {
		if s.weights[way] < s.weights[lightest] {
			lightest = way
		}
	}
	if s.entries[lightest] == nil {
		s.entries[lightest] = new(entry)
	}
	s.hashes[lightest] = hash
	e := s.entries[lightest]
	e.name = append(e.name[:0], name...)
	e.counts = counts{}
	e.sender = majority{name: e.sender.name[:0]}
	return lightest
}

// beginPeriod empties the slot of the period that is a minute old. A table that has been idle for that long gives its memory back.
func (t *table) beginPeriod(slot int) {
	t.total.clear(slot)
	if t.total == (counts{}) {
		*t = table{}
	}
	if t.sets == nil {
		return
	}
	t.messages *= fading
	t.bytes *= fading
	for i := range t.sets {
		s := &t.sets[i]
		for way, e := range s.entries {
			if e != nil {
				s.weights[way] *= fading
				e.clear(slot)
				e.sender.fade()
			}
		}
	}
}

func (c *counts) clear(slot int) {
	c[slot].messages = 0
	c[slot].bytes = 0
}

// majority finds the sender of more than half of a topic's messages, by Boyer and Moore's vote.
type majority struct {
	name []byte
	lead float64 // over all the others together
	own  float64 // messages of this sender, since it took the lead
	all  float64
}

func (m *majority) vote(sender []byte, messages float64) {
	m.all += messages
	switch {
	case string(m.name) == string(sender):
		m.lead += messages
		m.own += messages
	case messages <= m.lead:
		m.lead -= messages
	default:
		m.name = append(m.name[:0], sender...)
		m.lead = messages - m.lead
		m.own = messages
	}
}

func (m *majority) fade() {
	m.lead *= fading
	m.own *= fading
	m.all *= fading
}

// nameBuffer has room for any name that has been clipped.
type nameBuffer [plaintext.MaxClipped]byte
