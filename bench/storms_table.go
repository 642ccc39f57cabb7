package main

import (
	"fmt"
	"math"
	"strings"

	"github.com/dustin/go-humanize"
)

// row is a cell and its runs, of which there is at least one.
type row struct {
	cell
	runs []result
}

// rowsOf groups runs by cell, in the cells' order. It leaves out the runs of other cells.
func rowsOf(cells []cell, results []result) []row {
	var rows []row
	for _, c := range cells {
		var runs []result
		for _, r := range results {
			if r.Storm == c.storm.name && r.Broker == c.broker.name && r.Way == c.way.name {
				runs = append(runs, r)
			}
		}
		if len(runs) > 0 {
			rows = append(rows, row{c, runs})
		}
	}
	return rows
}

func (b *bench) report(cells []cell, results []result) {
	rows := rowsOf(cells, results)
	if len(rows) == 0 {
		b.Fatalf("there are no results for these storms, brokers and ways: name the files that storms -out wrote")
	}
	fmt.Print(stormTable(rows))
	if b.charts != "" {
		b.writeChart("storms.svg", stormChart(rows))
	}
}

func neighbourOf(r result) quietOutcome { return r.Neighbour }
func bystanderOf(r result) quietOutcome { return r.Bystander }

// delay returns the median of a quiet client's 99th percentiles, in milliseconds.
// A run in which none of its messages came counts as an infinite delay.
func (r row) delay(client func(result) quietOutcome) float64 {
	return median(r.runs, func(run result) float64 {
		quiet := client(run)
		if quiet.Lost == quiet.Messages {
			return math.Inf(1)
		}
		return quiet.P99Millis
	})
}

// stormTable returns Markdown, with the median of each figure.
func stormTable(rows []row) string {
	var out strings.Builder
	out.WriteString("| Storm | Broker | Way | Neighbour, ms | Bystander, ms | Flood lost | Quiet lost | Seconds | Broker, MiB | Sluice, MiB |\n")
	out.WriteString("|---|---|---|--:|--:|--:|--:|--:|--:|--:|\n")
	for _, r := range rows {
		fmt.Fprintf(&out, "| %s |\n", strings.Join(r.columns(), " | "))
	}
	fmt.Fprintf(&out, "\nRounds for each row: %s.\n", roundsOf(rows))
	for _, r := range rows {
		if troubles := r.troubles(); len(troubles) > 0 {
			fmt.Fprintf(&out, "- `%s`, %s, %s: %s.\n", r.storm.name, r.broker.name, r.way.title, strings.Join(troubles, "; "))
		}
	}
	for _, ofStorm := range groupBy(rows, func(r row) string { return r.storm.name }) {
		if s := ofStorm[0].storm; s.notAt.broker != "" {
			fmt.Fprintf(&out, "- `%s` is not played at %s, %s.\n", s.name, s.notAt.broker, s.notAt.why)
		}
	}
	return out.String()
}

func (r row) columns() []string {
	figure := func(of func(result) float64) string { return wholeNumber(median(r.runs, of)) }
	floodLost := figure(func(run result) float64 { return float64(run.Lost) })
	sluiceMiB := ""
	if !r.way.direct {
		sluiceMiB = figure(func(run result) float64 { return run.SluiceMiB })
	}
	return []string{
		"`" + r.storm.name + "`",
		r.broker.name,
		r.way.title,
		wholeNumber(r.delay(neighbourOf)),
		wholeNumber(r.delay(bystanderOf)),
		floodLost + " of " + humanize.Comma(int64(r.runs[0].Messages)),
		figure(func(run result) float64 { return float64(run.quietLost()) }),
		fmt.Sprintf("%.1f", median(r.runs, func(run result) float64 { return run.Seconds })),
		figure(func(run result) float64 { return run.BrokerMiB }),
		sluiceMiB,
	}
}

// troubles names what went wrong in any round, which a median would hide.
func (r row) troubles() []string {
	var closed, refused, timedOut int
	for _, run := range r.runs {
		closed = max(closed, run.Closed)
		refused = max(refused, run.Refused)
		if run.TimedOut {
			timedOut++
		}
	}
	var troubles []string
	if closed > 0 {
		troubles = append(troubles, fmt.Sprintf("the server closed up to %d of the connections", closed))
	}
	if refused > 0 {
		troubles = append(troubles, fmt.Sprintf("up to %d of the connects had to be repeated", refused))
	}
	if timedOut > 0 {
		troubles = append(troubles, fmt.Sprintf("%d of %d rounds stopped after %.0f s, and what had not come counts as lost", timedOut, len(r.runs), stormLimit.Seconds()))
	}
	return troubles
}

// roundsOf returns a number, or a range if the rows differ.
func roundsOf(rows []row) string {
	fewest := math.MaxInt
	most := 0
	for _, r := range rows {
		fewest = min(fewest, len(r.runs))
		most = max(most, len(r.runs))
	}
	if fewest == most {
		return fmt.Sprint(most)
	}
	return fmt.Sprint(fewest, " to ", most)
}

func wholeNumber(v float64) string {
	if math.IsInf(v, 1) {
		return "never"
	}
	return humanize.Comma(int64(math.Round(v)))
}
