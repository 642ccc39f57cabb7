package bridge

import (
	"hash/maphash"

	"github.com/mqtt-sluice/sluice/internal/topic"
)

const (
	// maxCountedTopics bounds the topics whose retained messages one connection counts.
	maxCountedTopics = 1024
	// These are about what the counts of a topic and of a filter take.
	countedTopicCost  = 32
	countedFilterCost = 64
)

// retained applies Retain Handling. A 3.x broker sends a topic's retained message once for each SUBSCRIBE that
// matches it, at a time of its own choosing, and a copy does not say which SUBSCRIBE brought it. So copies are counted:
// one is skipped only if the client has had a copy for each SUBSCRIBE that wanted one, and a SUBSCRIBE that
// declined one is left to explain it. An UNSUBSCRIBE changes nothing here, as the broker still sends what it has queued.
type retained struct {
	byFilter map[string]*demand
	tree     *topic.Tree[*demand] // nil until a SUBSCRIBE declines
	wanted   int                  // the sum over byFilter
	size     int                  // of byFilter alone
	treeSize int                  // with the tree, whether or not that has been built

	seed    maphash.Seed
	byTopic map[uint64]copies

	resumed  bool // the broker may still have retained messages that an earlier connection asked for
	answered bool // it has answered a SUBSCRIBE of this connection
	unsure   bool // copies are wanted that byFilter does not show, so none is skipped
}

// demand counts the SUBSCRIBEs that wanted retained messages, and those that declined them.
type demand struct{ wanted, declined int }

// copies counts what became of one topic's retained messages.
type copies struct{ delivered, skipped int32 }

// expect counts a SUBSCRIBE for a filter.
func (r *retained) expect(filter string, wanted bool) {
	d := r.demandFor(topic.WithoutGroup(filter))
	switch {
	case d == nil:
		r.unsure = r.unsure || wanted
	case wanted:
		d.wanted++
		r.wanted++
	default:
		d.declined++
		r.buildTree()
	}
}

// cancel takes back an expect, as the broker has refused that SUBSCRIBE.
func (r *retained) cancel(filter string, wanted bool) {
	d := r.byFilter[topic.WithoutGroup(filter)]
	switch {
	case d == nil:
	case wanted:
		d.wanted--
		r.wanted--
	default:
		d.declined--
	}
}

// demandFor returns a filter's counts, or nil if there is no room for them.
func (r *retained) demandFor(filter string) *demand {
	if d := r.byFilter[filter]; d != nil {
		return d
	}
	if !hasRoom(len(r.byFilter), r.treeSize, filter) {
		return nil
	}
	if r.byFilter == nil {
		r.byFilter = map[string]*demand{}
	}
	d := new(demand)
	r.byFilter[filter] = d
	r.size += len(filter) + countedFilterCost
	r.treeSize += cost(filter)
	if r.tree != nil {
		r.tree.Insert(filter, d)
	}
	return d
}

func (r *retained) buildTree() {
	if r.tree != nil {
		return
	}
	r.tree = new(topic.Tree[*demand])
	for filter, d := range r.byFilter {
		r.tree.Insert(filter, d)
	}
}

// demandOn adds up the SUBSCRIBEs that match a topic. Until one declines, all are taken to match.
func (r *retained) demandOn(name []byte) (sum demand) {
	if r.tree == nil {
		return demand{wanted: r.wanted}
	}
	r.tree.Match(name, func(d *demand) {
		sum.wanted += d.wanted
		sum.declined += d.declined
	})
	return sum
}

// arrived counts a retained message, and reports whether to skip it.
func (r *retained) arrived(name []byte, dup bool) (skip bool) {
	if r.resumed && (dup || !r.answered) {
		// This is probably an earlier connection's, and there is no telling how many follow it.
		r.unsure = true
	}
	if r.unsure || dup || r.byFilter == nil {
		return false
	}
	if r.byTopic == nil {
		r.seed = maphash.MakeSeed()
		r.byTopic = map[uint64]copies{}
	}
	asked := r.demandOn(name)
	key := maphash.Bytes(r.seed, name)
	seen, known := r.byTopic[key]
	if !known && len(r.byTopic) == maxCountedTopics {
		// Without a count, only a message that nobody can have wanted is skipped.
		return asked.wanted == 0 && asked.declined > 0 && !r.resumed
	}
	switch {
	case int(seen.delivered) < asked.wanted:
		seen.delivered++
	case int(seen.skipped) < asked.declined:
		seen.skipped++
		skip = true
	}
	r.byTopic[key] = seen
	return skip
}

func (r *retained) memory() int {
	topics := countedTopicCost * len(r.byTopic)
	if r.tree == nil {
		return topics + r.size
	}
	return topics + r.treeSize
}
