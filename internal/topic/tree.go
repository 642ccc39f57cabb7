// Package topic matches topics against MQTT's filters. It knows nothing of packets or connections.
package topic

import (
	"bytes"
	"slices"
	"strings"
)

// Tree holds values by topic filter. A match costs by the depth of the topic, not by the number of filters.
// The zero value is empty. It is not safe for concurrent use.
type Tree[T comparable] struct{ root node[T] }

// node stands for one or more levels. Levels without a fork share a node, so a device's own filter costs one.
type node[T comparable] struct {
	levels string
	values []T
	fork   *fork[T] // nil in most leaves
}

type fork[T comparable] struct {
	// The children, by their first level.
	named      map[string]*node[T]
	plus, hash *node[T]
	// places has the index of each of the node's values, once there are too many to search.
	places map[T]int
}

const manyValues = 32

// Insert adds a value under a filter. The tree keeps the string.
func (t *Tree[T]) Insert(filter string, value T) {
	n := &t.root
	for deeper := true; deeper; {
		child := n.child(firstLevel(filter))
		if child == nil {
			child = &node[T]{levels: filter}
			n.setChild(firstLevel(filter), child)
		}
		shared := sharedLevels(child.levels, filter)
		if shared < len(child.levels) {
			child.split(shared)
		}
		n = child
		filter, deeper = strings.CutPrefix(filter[shared:], "/")
	}
	n.addValue(value)
}

// Remove takes out a value that was inserted under the filter, and the levels that only it used.
func (t *Tree[T]) Remove(filter string, value T) { t.root.remove(filter, value) }

// Empty reports whether the tree holds nothing.
func (t *Tree[T]) Empty() bool { return t.root.children() == 0 }

// Match calls found with the value of each filter that matches the topic.
func (t *Tree[T]) Match(topic []byte, found func(T)) {
	isSystem := bytes.HasPrefix(topic, []byte("$")) // a wildcard in the first level does not match it [MQTT-4.7.2-1]
	t.root.matchChildren(topic, !isSystem, found)
}

func (n *node[T]) matchChildren(topic []byte, wildcards bool, found func(T)) {
	if n.fork == nil {
		return
	}
	level := topic
	if end := bytes.IndexByte(topic, '/'); end >= 0 {
		level = topic[:end]
	}
	if wildcards {
		n.fork.hash.match(topic, true, found)
		n.fork.plus.match(topic, true, found)
	}
	n.fork.named[string(level)].match(topic, true, found)
}

// match takes the part of a topic that begins at the node's first level. Without hasLevel, the topic has ended before that.
func (n *node[T]) match(topic []byte, hasLevel bool, found func(T)) {
	if n == nil {
		return
	}
	for levels, more := n.levels, true; more; {
		if levels == "#" { // "a/#" matches "a" too
			n.report(found)
			return
		}
		if !hasLevel {
			return
		}
		var own string
		var level []byte
		own, levels, more = strings.Cut(levels, "/")
		level, topic, hasLevel = bytes.Cut(topic, []byte("/"))
		if own != "+" && own != string(level) {
			return
		}
	}
	if hasLevel {
		n.matchChildren(topic, true, found)
		return
	}
	n.report(found)
	n.child("#").match(nil, false, found)
}

func (n *node[T]) report(found func(T)) {
	for _, value := range n.values {
		found(value)
	}
}

func firstLevel(levels string) string {
	first, _, _ := strings.Cut(levels, "/")
	return first
}

// sharedLevels returns the length of the whole levels with which both begin. They share the first.
func sharedLevels(a, b string) int {
	shared := len(firstLevel(a))
	for shared < len(a) && shared < len(b) {
		next := firstLevel(a[shared+1:])
		if next != firstLevel(b[shared+1:]) {
			break
		}
		shared += 1 + len(next)
	}
	return shared
}

// split leaves the node with its first levels, and moves all else to a new child.
func (n *node[T]) split(length int) {
	lower := &node[T]{levels: n.levels[length+1:], values: n.values, fork: n.fork}
	*n = node[T]{levels: n.levels[:length]}
	n.setChild(firstLevel(lower.levels), lower)
}

func (n *node[T]) remove(filter string, value T) {
	child := n.child(firstLevel(filter))
	if rest, deeper := strings.CutPrefix(filter[len(child.levels):], "/"); deeper {
		child.remove(rest, value)
	} else {
		child.removeValue(value)
	}
	if len(child.values) > 0 {
		return
	}
	switch child.children() {
	case 0:
		n.setChild(firstLevel(filter), nil)
	case 1:
		only := child.anyChild()
		*child = node[T]{levels: child.levels + "/" + only.levels, values: only.values, fork: only.fork}
	}
}

func (n *node[T]) child(level string) *node[T] {
	switch {
	case n.fork == nil:
		return nil
	case level == "+":
		return n.fork.plus
	case level == "#":
		return n.fork.hash
	}
	return n.fork.named[level]
}

// setChild removes the child of a level if it is given nil.
func (n *node[T]) setChild(level string, child *node[T]) {
	f := n.ensureFork()
	switch {
	case level == "+":
		f.plus = child
	case level == "#":
		f.hash = child
	case child == nil:
		delete(f.named, level)
	case f.named == nil:
		f.named = map[string]*node[T]{level: child}
	default:
		f.named[level] = child
	}
}

func (n *node[T]) ensureFork() *fork[T] {
	if n.fork == nil {
		n.fork = new(fork[T])
	}
	return n.fork
}

func (n *node[T]) children() int {
	if n.fork == nil {
		return 0
	}
	count := len(n.fork.named)
	for _, wildcard := range [2]*node[T]{n.fork.plus, n.fork.hash} {
		if wildcard != nil {
			count++
		}
	}
	return count
}

func (n *node[T]) anyChild() *node[T] {
	for _, child := range n.fork.named {
		return child
	}
	if n.fork.plus != nil {
		return n.fork.plus
	}
	return n.fork.hash
}

func (n *node[T]) places() map[T]int {
	if n.fork == nil {
		return nil
	}
	return n.fork.places
}

func (n *node[T]) addValue(value T) {
	n.values = append(n.values, value)
	switch places := n.places(); {
	case places != nil:
		places[value] = len(n.values) - 1
	case len(n.values) > manyValues:
		places = map[T]int{}
		for i, v := range n.values {
			places[v] = i
		}
		n.ensureFork().places = places
	}
}

// removeValue takes constant time in a crowd, as a whole fleet may have the same filter and leave at once.
func (n *node[T]) removeValue(value T) {
	places := n.places()
	if places == nil {
		n.values = slices.DeleteFunc(n.values, func(other T) bool { return other == value })
		return
	}
	last := len(n.values) - 1
	place := places[value]
	n.values[place] = n.values[last]
	places[n.values[place]] = place
	delete(places, value)
	n.values = slices.Delete(n.values, last, last+1)
}
