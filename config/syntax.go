package config

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/hashicorp/hcl/v2/hclwrite"
)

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
	{regexp.MustCompile(`^\s*([a-z_]+:(\s|$)|\[+[a-z_.]+\]+\s*$)`), "YAML or TOML in place of HCL", `A setting is written as name = "value", and a block as log { level = "debug" }.`},
}

// dottedName matches a setting that is written with its blocks before it, such as log.level = "debug".
var dottedName = regexp.MustCompile(`^\s*([a-z_]+(?:\.[\pL\pN_-]+)+)\s*=\s*(.*)`)

// explainSyntax replaces the parser's message if the line shows one of the usual causes.
func explainSyntax(problem *hcl.Diagnostic, line string, secret bool) {
	if parts := dottedName.FindStringSubmatch(line); parts != nil {
		value := parts[2]
		if secret {
			value = "…"
		}
		problem.Summary = "Dotted name"
		problem.Detail = "A setting is written inside its block:\n" + undotted(parts[1], value)
		return
	}
	if lines := spreadOut(line); lines != "" {
		if secret {
			lines = showNested([]string{"block"}, "first  = …\nsecond = …")
		}
		problem.Summary = "Too much on one line"
		problem.Detail = "A block on a single line holds one setting and no nested block. Give each a line of its own, without commas:\n" + lines
		return
	}
	for _, mistake := range commonMistakes {
		if mistake.pattern.MatchString(line) {
			problem.Summary = mistake.summary
			problem.Detail = mistake.detail
			return
		}
	}
}

// undotted writes a dotted name as blocks around a setting.
func undotted(name, value string) string {
	path := strings.Split(name, ".")
	item := path[len(path)-1] + " = " + value
	path = path[:len(path)-1]
	if takesName(path[0]) && len(path) > 1 && !isNestedBlock(path[:2]) {
		header := fmt.Sprintf("%s %q", path[0], path[1])
		return showNested(append([]string{header}, path[2:]...), item)
	}
	return showNested(withNames(path), item)
}

func isNestedBlock(path []string) bool {
	return slices.ContainsFunc(homes(), func(h home) bool { return slices.Equal(h.path, path) })
}

// spreadOut returns a line with each of its blocks and settings on a line of its own.
// It returns "" unless that turns an invalid line into valid HCL.
func spreadOut(line string) string {
	tokens, _ := hclsyntax.LexConfig([]byte(line), "", hcl.InitialPos) // the result is parsed below
	var spread strings.Builder
	brackets := 0
	for i, token := range tokens {
		text := string(token.Bytes)
		if i > 0 {
			spread.WriteString(line[tokens[i-1].Range.End.Byte:token.Range.Start.Byte])
		}
		switch token.Type {
		case hclsyntax.TokenOBrack, hclsyntax.TokenOParen:
			brackets++
		case hclsyntax.TokenCBrack, hclsyntax.TokenCParen:
			brackets--
		case hclsyntax.TokenOBrace:
			text = "{\n"
		case hclsyntax.TokenCBrace:
			text = "\n}\n"
		case hclsyntax.TokenComma, hclsyntax.TokenSemicolon:
			if brackets == 0 {
				text = "\n"
			}
		case hclsyntax.TokenIdent:
			next := tokens[i+1].Type // the last token is the end of the file
			if next == hclsyntax.TokenEqual || next == hclsyntax.TokenOBrace {
				text = "\n" + text
			}
		}
		spread.WriteString(text)
	}
	text := strings.TrimSpace(blankLines.ReplaceAllString(spread.String(), "\n"))
	if isValidHCL(line) || !isValidHCL(text) || !strings.Contains(text, "\n") {
		return ""
	}
	return string(hclwrite.Format([]byte(text)))
}

var blankLines = regexp.MustCompile(`\s*\n\s*`)

func isValidHCL(text string) bool {
	_, problems := hclsyntax.ParseConfig([]byte(text+"\n"), "", hcl.InitialPos)
	return !problems.HasErrors()
}
