package topic

import "strings"

const sharedPrefix = "$share/"

// IsShared reports whether a filter is a shared subscription's.
func IsShared(filter string) bool { return strings.HasPrefix(filter, sharedPrefix) }

// WithoutGroup returns the part of a filter that topics are matched against.
func WithoutGroup(filter string) string {
	if IsShared(filter) {
		_, filter, _ = strings.Cut(filter[len(sharedPrefix):], "/")
	}
	return filter
}
