// Package quote writes a client's text so that an operator can paste it into a shell or a configuration file.
package quote

import (
	"fmt"
	"strconv"
	"strings"
)

// HCL makes a string literal of valid UTF-8.
func HCL(text string) string {
	var literal strings.Builder
	var previous rune
	for _, r := range text {
		opensTemplate := r == '{' && (previous == '$' || previous == '%')
		switch {
		case r == '"', r == '\\':
			literal.WriteString(`\` + string(r))
		case r > 0xffff && !strconv.IsPrint(r):
			fmt.Fprintf(&literal, `\U%08x`, r)
		case opensTemplate, !strconv.IsPrint(r):
			fmt.Fprintf(&literal, `\u%04x`, r)
		default:
			literal.WriteRune(r)
		}
		previous = r
	}
	return `"` + literal.String() + `"`
}

// Shell makes one word of any text, for bash, zsh and other shells that know $'...'. A text that needs more than
// single quotes is spelled in octal, with no quote or backslash of its own. So a shell that reads those in another
// way still finds only a word, and nothing invisible is pasted into a terminal.
func Shell(text string) string {
	isPlain := func(r rune) bool { return strings.ContainsRune(plainInShell, r) }
	isQuotable := func(r rune) bool { return r >= ' ' && r <= '~' && !strings.ContainsRune(`'\`, r) }
	all := func(is func(rune) bool) bool { return !strings.ContainsFunc(text, func(r rune) bool { return !is(r) }) }
	switch {
	case text != "" && all(isPlain):
		return text
	case all(isQuotable):
		return "'" + text + "'"
	}
	var spelled strings.Builder
	for _, b := range []byte(text) {
		if isPlain(rune(b)) {
			spelled.WriteByte(b)
		} else {
			fmt.Fprintf(&spelled, `\%03o`, b)
		}
	}
	return "$'" + spelled.String() + "'"
}

const plainInShell = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_.:/"
