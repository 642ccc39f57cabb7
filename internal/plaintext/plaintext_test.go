package plaintext

import (
	"encoding/json"
	"strings"
	"testing"
	"unicode/utf8"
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

func TestAClippedTextIsShortWholeAndStable(t *testing.T) {
	for _, long := range []string{strings.Repeat("x", 9000), strings.Repeat("水", 9000), "x" + strings.Repeat("🚰", 9000)} {
		clipped := Clip(long)
		if len(clipped) > MaxClipped || !utf8.ValidString(clipped) || Clip(clipped) != clipped {
			t.Errorf("got %q", clipped)
		}
	}
}

func TestJSONKeepsItsMeaningWithoutUnprintableCharacters(t *testing.T) {
	const text = "é\x7f\u009b\u202e\U000e0041\\"
	encoded, _ := json.Marshal(text)
	safe := JSON(encoded)
	var back string
	err := json.Unmarshal(safe, &back)
	if err != nil || back != text || string(safe) != `"é\u007f\u009b\u202e\udb40\udc41\\"` {
		t.Errorf("got %s: %v", safe, err)
	}
}
