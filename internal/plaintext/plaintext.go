// Package plaintext makes a client's text safe to show in a log, a terminal or a page.
package plaintext

import (
	"fmt"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

const (
	// maxLen is how many bytes of a text are shown. An identifier may have 65,535.
	maxLen   = 256
	ellipsis = "…"
	// MaxClipped is the length of the longest text that Clip returns.
	MaxClipped = maxLen + len(ellipsis)
)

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
		b.WriteString(ellipsis)
	}
	return b.String()
}

// Clip cuts a long text short without escaping it, so that keeping it costs little. A text that has been clipped stays the same.
func Clip(s string) string {
	if len(s) <= MaxClipped {
		return s
	}
	return string(AppendClipped(nil, s))
}

// AppendClipped appends a text as Clip returns it.
func AppendClipped[T string | []byte](to []byte, text T) []byte {
	if len(text) <= MaxClipped {
		return append(to, text...)
	}
	end := maxLen
	for end > maxLen-utf8.UTFMax && !utf8.RuneStart(text[end]) {
		end--
	}
	to = append(to, text[:end]...)
	return append(to, ellipsis...)
}

// JSON spells out the characters that are not printable in JSON that encoding/json wrote. It means the same afterwards.
// That package escapes only those of ASCII, and a terminal also obeys others, such as C1 controls and marks of direction.
func JSON(encoded []byte) []byte {
	safe := make([]byte, 0, len(encoded))
	for _, r := range string(encoded) {
		if r == '\n' || strconv.IsPrint(r) {
			safe = utf8.AppendRune(safe, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			safe = fmt.Appendf(safe, `\u%04x`, unit)
		}
	}
	return safe
}
