package main

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
)

type point struct{ x, y float64 }

// series is one window's measured points, and the line of its bound.
type series struct {
	name     string
	measured []point
	bound    []point
}

const (
	width, height            = 760, 360
	left, right, top, bottom = 70, 610, 40, 310 // the edges of the plot
)

var colours = []string{"#d55e00", "#e69f00", "#0072b2", "#009e73"}

// windowChart draws throughput against round-trip time, both on logarithmic axes.
func windowChart(all []series) string {
	low, high := extremes(all)
	firstPower := math.Floor(math.Log10(max(low.y, 1)))
	lastPower := math.Ceil(math.Log10(high.y))
	x := func(v float64) float64 { return left + math.Log(v/low.x)/math.Log(high.x/low.x)*(right-left) }
	y := func(v float64) float64 {
		return bottom - (math.Log10(max(v, 1))-firstPower)/(lastPower-firstPower)*(bottom-top)
	}

	out := newSVG(width, height)
	out.line(`<rect width="100%%" height="100%%" fill="white"/>`)
	out.text(left, 22, `font-size="14"`, "One connection's throughput (dots), and min(link rate, window / round trip) (dashes)")
	out.text((left+right)/2, height-12, `text-anchor="middle"`, "round trip, ms")
	out.text(-(top+bottom)/2, 16, `text-anchor="middle" transform="rotate(-90)"`, "messages a second")
	for power := firstPower; power <= lastPower; power++ {
		v := math.Pow(10, power)
		out.line(`<path d="M%d %.0fH%d" stroke="#ddd"/>`, left, y(v), right)
		out.text(left-6, y(v)+4, `text-anchor="end"`, humanize.Comma(int64(v)))
	}
	for _, ms := range roundTripsMillis {
		out.text(x(float64(ms)), bottom+18, `text-anchor="middle"`, fmt.Sprint(ms))
	}
	for i, s := range all {
		var path strings.Builder
		for _, p := range s.bound {
			fmt.Fprintf(&path, "%.1f,%.0f ", x(p.x), y(p.y))
		}
		out.line(`<polyline fill="none" stroke="%s" stroke-dasharray="5 4" points="%s"/>`, colours[i], &path)
		for _, p := range s.measured {
			out.line(`<circle cx="%.0f" cy="%.0f" r="4" fill="%s"/>`, x(p.x), y(p.y), colours[i])
		}
		out.text(right+14, float64(top+14+20*i), `font-weight="bold" fill="`+colours[i]+`"`, s.name)
	}
	return out.finish()
}

// extremes returns the corners of the smallest box around all points.
func extremes(all []series) (low, high point) {
	low = point{math.Inf(1), math.Inf(1)}
	for _, s := range all {
		for _, p := range slices.Concat(s.measured, s.bound) {
			low = point{min(low.x, p.x), min(low.y, p.y)}
			high = point{max(high.x, p.x), max(high.y, p.y)}
		}
	}
	return low, high
}
