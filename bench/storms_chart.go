package main

import (
	"fmt"
	"math"
	"slices"
)

// The storms' chart has a panel for each storm, and in it a group of bars for each broker. Sizes are in pixels.
const (
	panelsAcross = 3
	panelWidth   = 290
	panelHeading = 40
	chartMargin  = 16
	chartHeading = 84
	nameWidth    = 64  // left of the bars
	longestBar   = 105 // which leaves room for its label
	barPitch     = 13
	groupGap     = 8
	legendGap    = 44 // for a swatch and the space around it
	letterWidth  = 6  // on average
)

// stormStyle gives the chart its own background, so that it is readable on a page of either colour.
const stormStyle = `<style>
.page { fill: #ffffff } text { fill: #1f2328 } .note { fill: #59636e } .loss { fill: #c4122f; font-weight: bold }
.direct { fill: #8c959f } .defaults { fill: #e69f00 } .backpressure { fill: #0072b2 }
@media (prefers-color-scheme: dark) {
  .page { fill: #0d1117 } text { fill: #e6edf3 } .note { fill: #9ea7b3 } .loss { fill: #ff7b72 } .backpressure { fill: #56b4e9 }
}
</style>`

// stormChart draws the neighbour's delay, and the part of the consumer's messages that was lost.
func stormChart(rows []row) string {
	panels := groupBy(rows, func(r row) string { return r.storm.name })
	panelHeight := 0.0
	for _, panel := range panels {
		groups := groupBy(panel, func(r row) string { return r.broker.name })
		panelHeight = max(panelHeight, float64(panelHeading+len(panel)*barPitch+(len(groups)+1)*groupGap))
	}
	panelsDown := math.Ceil(float64(len(panels)) / panelsAcross)

	out := newSVG(2*chartMargin+panelsAcross*panelWidth, chartHeading+panelsDown*panelHeight)
	out.line("%s", stormStyle)
	out.line(`<rect class="page" width="100%%" height="100%%" rx="6"/>`)
	out.text(chartMargin, 26, `font-size="15" font-weight="bold"`, "How long a quiet client's message takes to reach a flooded consumer")
	out.text(chartMargin, 44, `class="note"`, "99th percentile of those delivered, and the part of the consumer's messages that was lost. Each storm has its own scale.")
	x := float64(chartMargin)
	for _, w := range ways {
		if slices.ContainsFunc(rows, func(r row) bool { return r.way == w }) {
			out.line(`<rect class="%s" x="%.0f" y="57" width="18" height="10"/>`, w.name, x)
			out.text(x+24, 66, "", w.title)
			x += float64(legendGap + len(w.title)*letterWidth)
		}
	}
	for i, panel := range panels {
		column := float64(i % panelsAcross)
		line := float64(i / panelsAcross)
		drawPanel(out, chartMargin+column*panelWidth, chartHeading+line*panelHeight, panel)
	}
	return out.finish()
}

func drawPanel(out *svg, x, y float64, rows []row) {
	out.text(x, y+14, `font-size="13" font-weight="bold"`, rows[0].storm.name)
	out.text(x, y+30, `class="note" font-size="11"`, rows[0].storm.caption)
	longest := 1.0
	for _, r := range rows {
		if delay := r.delay(neighbourOf); !math.IsInf(delay, 1) {
			longest = max(longest, delay)
		}
	}
	y += panelHeading
	for _, group := range groupBy(rows, func(r row) string { return r.broker.name }) {
		out.text(x, y+float64(len(group)*barPitch)/2+3, `font-size="11"`, group[0].broker.name)
		for _, r := range group {
			delay := r.delay(neighbourOf)
			length := max(min(delay/longest, 1)*longestBar, 1.5)
			out.line(`<rect class="%s" x="%.0f" y="%.0f" width="%.1f" height="%d"/>`, r.way.name, x+nameWidth, y, length, barPitch-3)
			out.line(`<text x="%.0f" y="%.0f" font-size="11">%s<tspan class="loss" dx="5">%s</tspan></text>`, x+nameWidth+length+4, y+9, delayLabel(delay), r.lossLabel())
			y += barPitch
		}
		y += groupGap
	}
}

// groupBy splits rows wherever their key changes.
func groupBy(rows []row, key func(row) string) [][]row {
	var groups [][]row
	for i, r := range rows {
		if i == 0 || key(r) != key(rows[i-1]) {
			groups = append(groups, nil)
		}
		last := len(groups) - 1
		groups[last] = append(groups[last], r)
	}
	return groups
}

func delayLabel(millis float64) string {
	switch {
	case math.IsInf(millis, 1):
		return "never"
	case millis >= 999.5:
		return fmt.Sprintf("%.1f s", millis/1000)
	}
	return fmt.Sprintf("%.0f ms", millis)
}

// lossLabel is empty only if nothing was lost.
func (r row) lossLabel() string {
	percent := median(r.runs, func(run result) float64 {
		return 100 * float64(run.Lost+run.Neighbour.Lost) / float64(run.Messages+run.Neighbour.Messages)
	})
	timedOut := slices.ContainsFunc(r.runs, func(run result) bool { return run.TimedOut })
	switch {
	case percent == 0:
		return ""
	case timedOut: // the broker may still have had the rest
		return "unfinished"
	case percent < 1:
		return "&lt;1% lost"
	}
	return fmt.Sprintf("%.0f%% lost", math.Floor(percent))
}
