// Package plaintext makes a client's text safe to show in a log, a terminal or a page.
package plaintext

import (
	"strconv"
	"strings"
	"unicode/utf8"
)

// maxLen is how many bytes of a text are shown. An identifier may have 65,535.
const maxLen = 256

// Escape spells out every character that is not printable, and the backslash, as Go would, and cuts a long text short.
func Escape(s string) string {
	var b strings.Builder
	for s != "" && b.Len() < maxLen {
		r, n := utf8.DecodeRuneInString(s)
		invalidUTF8 := r == utf8.RuneError && n == 1
		if r == '\\' || !strconv.IsPrint(r) || invalidUTF8 {
			quoted := strconv.Quote(s[:n])
			b.WriteString(quoted[1 : len(quoted)-1])
		} else {
			b.WriteString(s[:n])
		}
		s = s[n:]
	}
	if s != "" {
		b.WriteString("…")
	}
	return b.String()
}
