package selector

import "strings"

// AnyGlob reports whether one of the patterns matches one of the names, or there are no patterns.
func AnyGlob(patterns []string, names ...string) bool {
	for _, pattern := range patterns {
		for _, name := range names {
			if Glob(pattern, name) {
				return true
			}
		}
	}
	return len(patterns) == 0
}

// Glob reports whether a pattern matches a name. A * stands for any run of characters, slashes included.
//
// It matches the text before the first * at the start of the name, the text after the last at its end, and each
// piece between at its first occurrence. It never backtracks, so a client cannot choose a name that is slow to match.
func Glob(pattern, name string) bool {
	piece, pattern, hasStar := strings.Cut(pattern, "*")
	if !hasStar {
		return piece == name
	}
	name, found := strings.CutPrefix(name, piece)
	for found {
		piece, pattern, hasStar = strings.Cut(pattern, "*")
		if !hasStar {
			return strings.HasSuffix(name, piece)
		}
		_, name, found = strings.Cut(name, piece)
	}
	return false
}
