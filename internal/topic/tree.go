// Package topic matches topics against MQTT's filters. It knows nothing of packets or connections.
package topic

import (
	"bytes"
	"slices"
	"strings"
)

// Tree holds values by topic filter. A match costs by the depth of the topic, not by the number of filters.
// The zero value is empty. It is not safe for concurrent use.
type Tree[T comparable] struct {
	children map[string]*Tree[T]
	values   []T
}

// Insert adds a value under a filter.
func (t *Tree[T]) Insert(filter string, value T) {
	for level := range strings.SplitSeq(filter, "/") {
		if t.children == nil {
			t.children = map[string]*Tree[T]{}
		}
		if t.children[level] == nil {
			t.children[strings.Clone(level)] = new(Tree[T])
		}
		t = t.children[level]
	}
	t.values = append(t.values, value)
}

// Remove takes out a value that was inserted under the filter, and the levels that only it used.
func (t *Tree[T]) Remove(filter string, value T) {
	level, rest, deeper := strings.Cut(filter, "/")
	child := t.children[level]
	if deeper {
		child.Remove(rest, value)
	} else {
		child.values = slices.DeleteFunc(child.values, func(other T) bool { return other == value })
	}
	if child.Empty() {
		delete(t.children, level)
	}
}

// Empty reports whether the tree holds nothing.
func (t *Tree[T]) Empty() bool { return len(t.values) == 0 && len(t.children) == 0 }

// Match calls found with the value of each filter that matches the topic.
func (t *Tree[T]) Match(topic []byte, found func(T)) {
	isSystem := bytes.HasPrefix(topic, []byte("$")) // a wildcard in the first level does not match it [MQTT-4.7.2-1]
	t.match(topic, !isSystem, found)
}

func (t *Tree[T]) match(topic []byte, wildcards bool, found func(T)) {
	level, rest, deeper := bytes.Cut(topic, []byte("/"))
	next := [2]*Tree[T]{t.children[string(level)]}
	if wildcards {
		t.children["#"].report(found)
		if plus := t.children["+"]; plus != next[0] {
			next[1] = plus
		}
	}
	for _, child := range next {
		switch {
		case child == nil:
		case deeper:
			child.match(rest, true, found)
		default:
			child.report(found)
			child.children["#"].report(found) // "a/#" matches "a" too
		}
	}
}

func (t *Tree[T]) report(found func(T)) {
	if t == nil {
		return
	}
	for _, value := range t.values {
		found(value)
	}
}
