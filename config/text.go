package config

import (
	"bytes"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/hashicorp/hcl/v2/hclwrite"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// Format returns a file's text in the canonical layout, as UTF-8 with LF line ends. It is nil if there are errors.
func Format(name string, raw []byte) ([]byte, Diagnostics) {
	l := newLoader()
	body := l.parse(name, raw)
	if body == nil {
		return nil, l.diagnostics()
	}
	return hclwrite.Format([]byte(l.texts[name])), l.diagnostics()
}

// wideEncoding returns the encoding of a UTF-16 or UTF-32 file, and otherwise nil. Without a byte order mark,
// UTF-16 shows in the zero byte of the first character, which is ASCII in any valid file.
func wideEncoding(raw []byte) encoding.Encoding {
	starts := func(prefix string) bool { return bytes.HasPrefix(raw, []byte(prefix)) }
	switch {
	case starts("\xff\xfe\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case starts("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.BigEndian, utf32.UseBOM)
	case starts("\xff\xfe"), len(raw) > 1 && raw[0] != 0 && raw[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case starts("\xfe\xff"), len(raw) > 1 && raw[0] == 0 && raw[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	}
	return nil
}

var lineEnd = regexp.MustCompile(`\r+\n|\r`)

// plain turns a file, however an editor or a shell saved it, into UTF-8 with an LF at the end of every line.
func plain(raw []byte) string {
	if e := wideEncoding(raw); e != nil {
		raw, _ = e.NewDecoder().Bytes(raw) // these decoders replace what they cannot read
	}
	text := lineEnd.ReplaceAllString(string(raw), "\n")
	text = strings.TrimLeft(text, "\ufeff") // byte order marks
	text = strings.TrimSuffix(text, "\x1a") // the end-of-file mark of DOS
	if text != "" && !strings.HasSuffix(text, "\n") {
		text += "\n"
	}
	return text
}

// commonMistakes are the usual causes of a syntax error, which the parser describes only by their effects.
var commonMistakes = []struct {
	pattern         *regexp.Regexp
	summary, detail string
}{
	{regexp.MustCompile(`[“”„‘’«»]`), "Curly quotes", `A word processor has changed them. Use straight double quotes: ".`},
	{regexp.MustCompile(`[\x{a0}\x{202f}\x{200b}\x{feff}\x{3000}]`), "Invisible character", "This line has a no-break or zero-width space. Type it again with plain spaces."},
	{regexp.MustCompile(`\x1b`), "Terminal colour codes", "The text was saved from a program's coloured output. Save it without colours."},
	{regexp.MustCompile(`[=\[,]\s*\d+(\.\d+){2}|=\s*[\d.]+\s*[a-df-zA-DF-Z]`), "Value without quotes", `Sizes, durations, versions and addresses go in quotes: "256KiB", "10s", "3.1.1".`},
	{regexp.MustCompile(`_file\s*=\s*"[^"]*\\`), "Backslash in a path", `Write / or \\ in place of \.`},
}

// parse returns a file's body, or nil if it has errors. It reports only the first error of each line.
func (l *loader) parse(name string, raw []byte) hcl.Body {
	text := plain(raw)
	l.texts[name] = text
	lines := strings.Split(text, "\n")
	for i, line := range lines {
		if !utf8.ValidString(line) {
			l.fail(&hcl.Range{Filename: name, Start: hcl.Pos{Line: i + 1, Column: 1}}, "Not UTF-8",
				"The file seems to be in a legacy code page, and there is no telling which. Save it as UTF-8.")
			return nil
		}
	}
	file, problems := hclsyntax.ParseConfig([]byte(text), name, hcl.InitialPos)
	if !problems.HasErrors() {
		return file.Body
	}
	reported := map[int]bool{}
	for _, p := range problems {
		if p.Subject != nil {
			line := min(p.Subject.Start.Line, len(lines))
			if reported[line] {
				continue
			}
			reported[line] = true
			for _, mistake := range commonMistakes {
				if mistake.pattern.MatchString(lines[line-1]) {
					p.Summary = mistake.summary
					p.Detail = mistake.detail
					break
				}
			}
		}
		l.found = append(l.found, p)
	}
	return nil
}
