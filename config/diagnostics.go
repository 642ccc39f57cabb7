package config

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/agext/levenshtein"
	"github.com/hashicorp/hcl/v2"
)

// Diagnostic is one thing that is wrong, or looks wrong.
type Diagnostic struct {
	Warning      bool
	File         string // empty for the configuration as a whole
	Line, Column int
	Summary      string
	Detail       string
	Text         string // the line, with any secret left out
}

func (d Diagnostic) String() string {
	s := "error: "
	if d.Warning {
		s = "warning: "
	}
	s += d.Summary
	if d.File != "" {
		s = fmt.Sprintf("%s:%d:%d: %s\n%6d | %s", d.File, d.Line, d.Column, s, d.Line, d.Text)
	}
	return s + "\n  " + strings.ReplaceAll(d.Detail, "\n", "\n    ")
}

// Diagnostics is everything that a load found, in file order.
type Diagnostics []Diagnostic

// HasErrors reports whether any is more than a warning.
func (ds Diagnostics) HasErrors() bool {
	return slices.ContainsFunc(ds, func(d Diagnostic) bool { return !d.Warning })
}

func (ds Diagnostics) Error() string {
	all := make([]string, len(ds))
	for i, d := range ds {
		all[i] = d.String()
	}
	return strings.Join(all, "\n")
}

func (l *loader) fail(at *hcl.Range, summary, format string, args ...any) {
	l.found = append(l.found, &hcl.Diagnostic{Severity: hcl.DiagError, Subject: at, Summary: summary, Detail: fmt.Sprintf(format, args...)})
}

func (l *loader) warn(at *hcl.Range, summary, format string, args ...any) {
	l.fail(at, summary, format, args...)
	l.found[len(l.found)-1].Severity = hcl.DiagWarning
}

// foundSince reports whether an error was found since the count of diagnostics was taken.
// Checks use it so as not to report the consequences of an error that is already reported.
func (l *loader) foundSince(before int) bool { return l.found[before:].HasErrors() }

func (l *loader) diagnostics() (all Diagnostics) {
	for _, found := range l.found {
		d := Diagnostic{Warning: found.Severity == hcl.DiagWarning, Summary: found.Summary, Detail: printable(found.Detail)}
		if at := found.Subject; at != nil {
			d.File = at.Filename
			d.Line = at.Start.Line
			d.Column = at.Start.Column
			var secret bool
			d.Text, secret = quoteLine(l.texts[at.Filename], d.Line)
			if secret && quotesValue.MatchString(d.Summary) { // HCL's own detail would show a part of the secret
				d.Detail = "Put the value in straight double quotes, and write \\\\ for \\, \\\" for \" and $${ for ${."
			}
		}
		all = append(all, d)
	}
	slices.SortStableFunc(all, func(a, b Diagnostic) int { return cmp.Or(cmp.Compare(a.File, b.File), cmp.Compare(a.Line, b.Line)) })
	return all
}

var (
	secretBlock = regexp.MustCompile(`^\s*(admin|cluster)\b|"(admin|cluster)"\s*:`)
	blockEnd    = regexp.MustCompile(`},?\s*((#|//)[^"]*)?$`)
	secretLine  = regexp.MustCompile(`(?i)token|redis|password|://.*@`)
	publicLine  = regexp.MustCompile(`^\s*(admin\.|cluster\.)?(address|prefix|ca_file)\b`)
	lineStart   = regexp.MustCompile(`^\s*"\w+"\s*:|^\s*[\w.]+\s*=|^[\s\w{}]*?(=|\w\s|$)`)
	// quotesValue matches HCL's errors whose detail repeats a part of the value.
	quotesValue = regexp.MustCompile(`^(Unknown variable|Invalid escape|Call to unknown|Invalid JSON keyword)`)
)

// quoteLine returns a line as it may be shown, and whether its value had to be left out.
// In an admin or cluster block every line counts as secret unless it is known not to be, since a
// misspelt setting may hold a token too. Elsewhere a line is secret if it looks so.
func quoteLine(text string, number int) (line string, secret bool) {
	lines := strings.Split(text, "\n")
	var inSecretBlock, blockContinues bool
	for _, line = range lines[:min(number, len(lines))] {
		inSecretBlock = blockContinues || secretBlock.MatchString(line)
		blockContinues = inSecretBlock && !blockEnd.MatchString(line)
	}
	secret = (inSecretBlock && !publicLine.MatchString(line)) || secretLine.MatchString(line)
	if start := lineStart.FindString(line); secret && start != line {
		line = start + " (not shown)"
	}
	return printable(line), secret
}

// printable replaces the control characters that a terminal would act on.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if r != '\t' && r != '\n' && unicode.IsControl(r) {
			return unicode.ReplacementChar
		}
		return r
	}, text)
}

// choices lists the valid names, and suggests the nearest if the given one looks like a misspelling of it.
func choices(given string, names []string) string {
	if len(names) == 0 {
		return "There is none."
	}
	list := "It is one of " + quoteAll(names) + "."
	distance := func(name string) int { return levenshtein.Distance(strings.ToLower(given), strings.ToLower(name), nil) }
	best := slices.MinFunc(names, func(a, b string) int { return distance(a) - distance(b) })
	if distance(best) <= min(2, len(best)/2) {
		return fmt.Sprintf("Did you mean %q? %s", best, list)
	}
	return list
}
