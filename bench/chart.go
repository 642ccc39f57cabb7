package main

import (
	"fmt"
	"html"
	"math"
	"os"
	"path/filepath"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

type point struct{ x, y float64 }

type series struct {
	name         string // none: not in the legend
	points       []point
	colour       int
	dots, dashed bool
}

// chart has a logarithmic y axis.
type chart struct {
	title, x, y string
	logX        bool
	series      []series
}

const (
	width, height            = 760, 360
	left, right, top, bottom = 70, 610, 40, 310
)

var colours = []string{"#d55e00", "#e69f00", "#0072b2", "#009e73"}

func (b *bench) draw(name string, c chart) {
	path := filepath.Join(b.charts, name)
	mqtttest.Check(b, os.WriteFile(path, []byte(c.svg()), 0o644))
	fmt.Println("The chart is", path)
}

func (c chart) svg() string {
	low, high := point{math.Inf(1), math.Inf(1)}, point{}
	for _, s := range c.series {
		for _, p := range s.points {
			low, high = point{min(low.x, p.x), min(low.y, p.y)}, point{max(high.x, p.x), max(high.y, p.y)}
		}
	}
	first, last := math.Floor(math.Log10(max(low.y, 1))), math.Ceil(math.Log10(high.y))
	y := func(v float64) float64 { return bottom - (math.Log10(max(v, 1))-first)/(last-first)*(bottom-top) }
	x := func(v float64) float64 { return left + v/high.x*(right-left) }
	ticks := []float64{5, 10, 20, 50, 100, 200}
	if c.logX {
		x = func(v float64) float64 { return left + math.Log(v/low.x)/math.Log(high.x/low.x)*(right-left) }
	} else {
		ticks = nil
		for v := 0.0; v <= high.x; v += math.Ceil(high.x / 10) {
			ticks = append(ticks, v)
		}
	}

	var out strings.Builder
	line := func(format string, args ...any) { fmt.Fprintf(&out, format+"\n", args...) }
	label := func(x, y float64, attributes, text string) {
		line(`<text x="%.0f" y="%.0f" %s>%s</text>`, x, y, attributes, html.EscapeString(text))
	}
	line(`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d %d" width="%[1]d" font-family="sans-serif" font-size="12">`, width, height)
	line(`<rect width="100%%" height="100%%" fill="white"/>`)
	label(left, 22, `font-size="14"`, c.title)
	label((left+right)/2, height-12, `text-anchor="middle"`, c.x)
	label(-(top+bottom)/2, 16, `text-anchor="middle" transform="rotate(-90)"`, c.y)
	for power := first; power <= last; power++ {
		v := math.Pow(10, power)
		line(`<path d="M%d %.0fH%d" stroke="#ddd"/>`, left, y(v), right)
		label(left-6, y(v)+4, `text-anchor="end"`, humanize.Comma(int64(v)))
	}
	for _, v := range ticks {
		label(x(v), bottom+18, `text-anchor="middle"`, fmt.Sprint(v))
	}
	for _, s := range c.series {
		var path strings.Builder
		for _, p := range s.points {
			if fmt.Fprintf(&path, "%.1f,%.0f ", x(p.x), y(p.y)); s.dots {
				line(`<circle cx="%.0f" cy="%.0f" r="4" fill="%s"/>`, x(p.x), y(p.y), colours[s.colour])
			}
		}
		if !s.dots {
			line(`<polyline fill="none" stroke="%s" stroke-dasharray="%s" points="%s"/>`, colours[s.colour], map[bool]string{false: "none", true: "5 4"}[s.dashed], &path)
		}
		if s.name != "" {
			label(right+14, float64(top+14+20*s.colour), `font-weight="bold" fill="`+colours[s.colour]+`"`, s.name)
		}
	}
	return out.String() + "</svg>\n"
}
