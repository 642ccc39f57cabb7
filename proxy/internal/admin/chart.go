package admin

import (
	"fmt"
	"math"
	"strings"

	"github.com/mqtt-sluice/sluice/internal/figure"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

// A chart is drawn in a box of this size, which the browser stretches. Its labels are HTML, and keep their size.
const (
	chartWidth  = 600
	chartHeight = 100
)

// chart is the last ten minutes of a few figures that have one unit.
type chart struct {
	Title, Unit string
	Ticks       []string // evenly spaced, from the top
	Lines       []line
}

// line is one figure. Colour is a class of the style sheet.
type line struct {
	Name, Colour string
	Latest       string
	Path         string

	measure measure
}

// measure gives a figure for the time between two samples, or NaN if there is none.
type measure func(earlier, later *stats.Sample) float64

// axis places values between the bottom of a chart, 0, and its top, 1.
type axis struct {
	ticks  []string
	height func(value float64) float64
	format func(value float64) string
}

func charts(samples []*stats.Sample) []chart {
	type sample = stats.Sample
	return []chart{
		draw(samples, "Messages", "a second", linearAxis,
			line{Name: "to broker", Colour: "first", measure: rateOf(func(s *sample) int64 { return s.Messages[turn.Broker] })},
			line{Name: "to clients", Colour: "second", measure: rateOf(func(s *sample) int64 { return s.Messages[turn.Client] })}),
		draw(samples, "Held in sluice", "messages", linearAxis,
			line{Name: "for broker", Colour: "first", measure: levelOf(func(s *sample) int64 { return s.Held[turn.Broker] })},
			line{Name: "for clients", Colour: "second", measure: levelOf(func(s *sample) int64 { return s.Held[turn.Client] })}),
		draw(samples, "Broker's ack time", "log scale", timeAxis,
			line{Name: "median", Colour: "first", measure: ackTimeAt(0.5)},
			line{Name: "99%", Colour: "second", measure: ackTimeAt(0.99)},
			line{Name: "silent", Colour: "alarm", measure: longestSilence}),
		draw(samples, "Shared window", "messages", linearAxis,
			line{Name: "size", Colour: "first", measure: sumOf(func(a *stats.Address) int64 { return a.Window })},
			line{Name: "in flight", Colour: "second", measure: sumOf(func(a *stats.Address) int64 { return a.InFlight })}),
		draw(samples, "Connects", "a second", linearAxis,
			line{Name: "accepted", Colour: "first", measure: rateOf(func(s *sample) int64 { return s.Accepted })},
			line{Name: "closed", Colour: "second", measure: rateOf(func(s *sample) int64 { return s.Closed })}),
		draw(samples, "Clients", "connections", linearAxis,
			line{Name: "connected", Colour: "first", measure: levelOf(func(s *sample) int64 { return s.Connected })}),
	}
}

func rateOf(counter func(*stats.Sample) int64) measure {
	return func(earlier, later *stats.Sample) float64 { return perSecond(earlier, later, counter) }
}

func levelOf(gauge func(*stats.Sample) int64) measure {
	return func(_, later *stats.Sample) float64 { return float64(gauge(later)) }
}

func sumOf(gauge func(*stats.Address) int64) measure {
	return func(_, later *stats.Sample) (total float64) {
		for i := range later.Addresses {
			total += float64(gauge(&later.Addresses[i]))
		}
		return total
	}
}

// ackTimeAt measures a quantile at the slowest address, so that a quick one does not hide it.
func ackTimeAt(quantile float64) measure {
	return func(earlier, later *stats.Sample) float64 {
		var slowest float64
		for i := range later.Addresses {
			times := later.AckTimesSince(earlier, i)
			slowest = max(slowest, times.Quantile(quantile).Seconds())
		}
		if slowest == 0 {
			return math.NaN()
		}
		return slowest
	}
}

func longestSilence(_, later *stats.Sample) float64 {
	var longest float64
	for _, a := range later.Addresses {
		longest = max(longest, a.Silence.Seconds())
	}
	if longest < noticeableSilence.Seconds() {
		return math.NaN()
	}
	return longest
}

// draw plots lines over the samples, with the newest at the right edge.
func draw(samples []*stats.Sample, title, unit string, axisUpTo func(peak float64) axis, lines ...line) chart {
	values := make([][]float64, len(lines))
	var peak float64
	for n, l := range lines {
		for i := 1; i < len(samples); i++ {
			value := l.measure(samples[i-1], samples[i])
			values[n] = append(values[n], value)
			if value > peak {
				peak = value
			}
		}
	}
	y := axisUpTo(peak)
	for n := range lines {
		lines[n].plot(samples, values[n], y)
	}
	return chart{Title: title, Unit: unit, Ticks: y.ticks, Lines: lines}
}

// plot takes a value for each sample but the first. The path has a gap where there is none.
func (l *line) plot(samples []*stats.Sample, values []float64, y axis) {
	var path strings.Builder
	continues := false
	for i, value := range values {
		if math.IsNaN(value) {
			continues = false
			continue
		}
		age := samples[len(samples)-1].At.Sub(samples[i+1].At)
		across := chartWidth * (1 - age.Seconds()/stats.SampledSpan.Seconds())
		point := fmt.Sprintf("%.0f %.1f", across, chartHeight*(1-y.height(value)))
		if !continues {
			path.WriteString("M" + point) // the line to the same point shows a lone value as a dot
		}
		path.WriteString("L" + point)
		continues = true
	}
	l.Path = path.String()
	l.Latest = "–"
	if continues {
		l.Latest = y.format(values[len(values)-1])
	}
}

// linearAxis runs from zero to a round number that has a whole half.
func linearAxis(peak float64) axis {
	decade := math.Pow(10, math.Floor(math.Log10(max(peak, 1))))
	var top float64
	for _, factor := range []float64{2, 4, 6, 8, 10} {
		top = factor * decade
		if top >= peak {
			break
		}
	}
	return axis{
		ticks:  []string{figure.Number(top), figure.Number(top / 2), "0"},
		height: func(value float64) float64 { return value / top },
		format: figure.Number,
	}
}

// timeAxis is logarithmic, as a freeze lasts ten thousand times as long as a good ack. It spans two, four or six decades.
func timeAxis(peak float64) axis {
	const bottom = 0.0001
	decades := 2.0
	for decades < 6 && bottom*math.Pow(10, decades) < peak {
		decades += 2
	}
	tick := func(height float64) string { return figure.Seconds(bottom * math.Pow(10, decades*height)) }
	return axis{
		ticks:  []string{tick(1), tick(0.5), tick(0)},
		height: func(value float64) float64 { return min(max(math.Log10(value/bottom)/decades, 0), 1) },
		format: figure.Seconds,
	}
}
