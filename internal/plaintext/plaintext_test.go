package plaintext

import (
	"strings"
	"testing"
)

func TestOnlyPrintableTextIsLeft(t *testing.T) {
	for in, want := range map[string]string{
		`pump "7" é 水 <b>`:        `pump "7" é 水 <b>`,
		"a\r\n\t\x1b[2J\x00\x7f":  `a\r\n\t\x1b[2J\x00\x7f`,
		"\u009b\u202e\u2028\xff":  `\u009b\u202e\u2028\xff`,
		`not\na line break`:       `not\\na line break`,
		strings.Repeat("x", 9000): strings.Repeat("x", 256) + "…",
	} {
		if got := Escape(in); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
