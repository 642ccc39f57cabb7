package config

import (
	"bytes"
	"encoding/json"
	"path/filepath"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/hashicorp/hcl/v2/hclwrite"
	hcljson "github.com/hashicorp/hcl/v2/json"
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
	if isJSON(l.texts[name]) {
		var tidy bytes.Buffer
		err := json.Indent(&tidy, []byte(strings.TrimSpace(l.texts[name])+"\n"), "", "  ")
		if err != nil {
			l.fail(nil, "Invalid JSON", "%s: %v.", name, err)
			return nil, l.diagnostics()
		}
		return tidy.Bytes(), nil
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

// isJSON tells JSON from HCL, which cannot start with a brace. A file's name does not decide it.
func isJSON(text string) bool { return strings.HasPrefix(strings.TrimSpace(text), "{") }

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
	// A *.json file that is neither is best described by the parser of JSON.
	asJSON := isJSON(text) || (problems.HasErrors() && strings.EqualFold(filepath.Ext(name), ".json"))
	if asJSON {
		file, problems = hcljson.Parse([]byte(text), name)
	}
	if !problems.HasErrors() {
		return file.Body
	}
	if asJSON {
		if problems[0].Summary == "Invalid start of value" {
			problems[0].Detail += " JSON has no comments, and nothing stands before the file's first brace."
		}
		l.found = append(l.found, problems[0]) // the others follow from the first
		return nil
	}
	reported := map[int]bool{}
	for _, p := range problems {
		if p.Subject != nil {
			line := min(p.Subject.Start.Line, len(lines))
			if reported[line] {
				continue
			}
			reported[line] = true
			_, secret := quoteLine(text, line)
			explainSyntax(p, lines[line-1], secret)
		}
		l.found = append(l.found, p)
	}
	return nil
}
