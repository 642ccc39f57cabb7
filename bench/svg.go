package main

import (
	"fmt"
	"html"
	"os"
	"path/filepath"
	"strings"

	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// svg is a picture that is being written.
type svg struct{ out strings.Builder }

func newSVG(width, height float64) *svg {
	s := new(svg)
	s.line(`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %.0f %.0f" width="%.0f" font-family="sans-serif" font-size="12">`, width, height, width)
	return s
}

func (s *svg) line(format string, args ...any) { fmt.Fprintf(&s.out, format+"\n", args...) }

func (s *svg) text(x, y float64, attributes, text string) {
	s.line(`<text x="%.0f" y="%.0f" %s>%s</text>`, x, y, attributes, html.EscapeString(text))
}

func (s *svg) finish() string { return s.out.String() + "</svg>\n" }

func (b *bench) writeChart(name, picture string) {
	path := filepath.Join(b.charts, name)
	mqtttest.Check(b, os.WriteFile(path, []byte(picture), 0o644))
	b.Logf("The chart is %s", path)
}
