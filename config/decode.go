package config

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"unicode"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"
	"github.com/zclconf/go-cty/cty/convert"
	"golang.org/x/text/unicode/norm"
)

// loader is one load. It goes on after an error, so as to report them all.
type loader struct {
	texts      map[string]string // each file's text by name, for quoting in diagnostics
	found      hcl.Diagnostics
	digest     hash.Hash // of every file read, so that Source can tell a change
	referenced []string  // the files that settings name
	// incomplete is set if a file could not be parsed. What seems to be missing may be in it, and is not reported.
	incomplete bool
}

func newLoader() *loader { return &loader{texts: map[string]string{}, digest: sha256.New()} }

// setting is an attribute, and the variable that it fills. Every value is read from text,
// so that it does not matter whether it was quoted or came from the environment.
type setting struct {
	name string
	list bool               // set is called for each entry
	set  func(string) error // its error is a sentence without the full stop
	show func() string
}

// section is a decoded block.
type section struct {
	at     *hcl.Range
	given  hcl.Attributes
	blocks map[string]hcl.Blocks
}

// where returns an attribute's place or, if it was left out, the block's.
func (s section) where(name string) *hcl.Range {
	if a := s.given[name]; a != nil {
		return &a.Range
	}
	return s.at
}

func (s section) has(name string) bool { return s.given[name] != nil }

// decode fills settings from a block. Of the nested blocks, those written as "type NAME" have a name and may repeat.
func (l *loader) decode(b *hcl.Block, settings []setting, nested ...string) section {
	var schema hcl.BodySchema
	for _, s := range settings {
		schema.Attributes = append(schema.Attributes, hcl.AttributeSchema{Name: s.name})
	}
	for _, kind := range nested {
		words := strings.Fields(strings.ToLower(kind))
		schema.Blocks = append(schema.Blocks, hcl.BlockHeaderSchema{Type: words[0], LabelNames: words[1:]})
	}
	content, problems := b.Body.Content(&schema)
	for _, p := range problems {
		l.explainUnknown(p, b.Type, settings)
	}
	l.found = append(l.found, problems...)
	for _, s := range settings {
		if a := content.Attributes[s.name]; a != nil {
			l.fill(s, a)
		}
	}
	sec := section{given: content.Attributes, blocks: map[string]hcl.Blocks{}}
	if b.Type != "" {
		sec.at = &b.DefRange
	}
	for _, inner := range l.distinct(content.Blocks) {
		sec.blocks[inner.Type] = append(sec.blocks[inner.Type], inner)
	}
	return sec
}

func settingNames(settings []setting) []string {
	names := make([]string, len(settings))
	for i, s := range settings {
		names[i] = s.name
	}
	return names
}

// distinct reports, and leaves out, blocks that repeat an earlier one or have an unusable name.
func (l *loader) distinct(blocks hcl.Blocks) (kept hcl.Blocks) {
	first := map[string]*hcl.Block{}
	for _, b := range blocks {
		title := b.Type + " block"
		if len(b.Labels) > 0 {
			b.Labels[0] = norm.NFC.String(strings.TrimSpace(b.Labels[0])) // as HCL does with the strings that refer to it
			name := b.Labels[0]
			title = fmt.Sprintf("%s %q", b.Type, name)
			if name == "" || strings.ContainsFunc(name, unicode.IsControl) {
				l.fail(&b.DefRange, "Invalid name", "A name is not empty, and has no control characters.")
				continue
			}
		}
		if earlier := first[title]; earlier != nil {
			l.fail(&b.DefRange, "Repeated "+title, "There is one already at %s. Merge the two, or remove or rename one.", place(&earlier.DefRange))
			continue
		}
		first[title] = b
		kept = append(kept, b)
	}
	return kept
}

func place(r *hcl.Range) string { return fmt.Sprintf("%s:%d", r.Filename, r.Start.Line) }

// fill evaluates an attribute and sets its variable.
func (l *loader) fill(s setting, a *hcl.Attribute) {
	at := a.Expr.Range().Ptr()
	summary := "Invalid " + s.name
	if _, bare := a.Expr.(*hclsyntax.ScopeTraversalExpr); bare {
		l.fail(at, "Value without quotes", `Text goes in straight double quotes: %s = "…". A switch is true or false.`, s.name)
		return
	}
	intended := map[string]bool{}
	value, problems := a.Expr.Value(&hcl.EvalContext{Variables: map[string]cty.Value{}, Functions: functions(intended)})
	for _, p := range problems {
		if p.Summary == "Unknown variable" {
			p.Detail += ` Text goes in quotes, and the environment is read with env("NAME").`
		}
	}
	l.found = append(l.found, problems...)
	if problems.HasErrors() {
		return
	}
	values := []cty.Value{value}
	if s.list {
		values = entries(value)
	}
	for _, v := range values {
		text, err := convert.Convert(v, cty.String)
		if err != nil || text.IsNull() || !text.IsKnown() {
			l.fail(at, summary, "It takes text or a number here, not a list, an object or null.")
			continue
		}
		err = s.set(text.AsString())
		if err != nil {
			l.fail(at, summary, "%s.", strings.TrimSuffix(err.Error(), "."))
			continue
		}
		d := doubtAbout(s.name, text.AsString())
		if d != nil && !intended[text.AsString()] {
			l.warn(at, d.summary, "%s", d.detail)
		}
	}
}

// entries returns the entries of a list. A single value stands for a list of one,
// and a list within the list, as in [split(",", "a,b")], for its own entries.
func entries(v cty.Value) (all []cty.Value) {
	isList := v.Type().IsTupleType() || v.Type().IsListType()
	if !isList || v.IsNull() || !v.IsKnown() {
		return []cty.Value{v}
	}
	for _, entry := range v.AsValueSlice() {
		all = append(all, entries(entry)...)
	}
	return all
}

// file is a setting that names a file. A relative path starts at the folder of the configuration file
// that has the setting. Source watches the named file too.
func (l *loader) file(b *hcl.Block, name string, to *string) setting {
	return setting{name: name, set: func(s string) error {
		*to = strings.TrimSpace(s)
		if *to == "" {
			return nil
		}
		if strings.ContainsFunc(*to, unicode.IsControl) {
			return errors.New(`a backslash starts an escape here: write / or \\ in place of \`)
		}
		if !filepath.IsAbs(*to) {
			*to = filepath.Join(filepath.Dir(b.DefRange.Filename), *to)
		}
		l.referenced = append(l.referenced, *to)
		_, err := readInto(l.digest, *to)
		return err
	}}
}

// checkReference reports an error unless one of the blocks has the name.
func (l *loader) checkReference(at *hcl.Range, kind, name string, blocks hcl.Blocks) {
	names := map[string]bool{}
	for _, b := range blocks {
		names[b.Labels[0]] = true
	}
	if !names[name] && !l.incomplete {
		l.fail(at, fmt.Sprintf("No %s is named %q", kind, name), "%s", choices(name, slices.Sorted(maps.Keys(names))))
	}
}
