package main

import (
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"text/tabwriter"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/internal/figure"
	"github.com/mqtt-sluice/sluice/internal/plaintext"
)

const (
	// screenWidth is the width that tables and advice keep to.
	screenWidth = 100
	// leastFilterWidth is what long identifiers leave for the filters.
	leastFilterWidth = 14
	columnGap        = 2
)

func subscribersCommand() *cobra.Command {
	var (
		port    asker
		clients clientFilter
		limit   uint
	)
	cmd := &cobra.Command{
		Use:   "subscribers",
		Short: "Show how far each subscriber is behind, and what it has missed",
		Long: `Show how far each subscriber is behind, and what it has missed, worst first.

LAG is the messages that are due to it and that it has not finished, and OLDEST is their age.
MISSED is what the broker took and never delivered. "sluice status" says how to stop that.
Long names are cut short, and --json has them in full.`,
		Example: `  sluice subscribers
  sluice subscribers --client-id 'historian-*' --json`,
		Args: cobra.NoArgs,
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			query := clients.query()
			query.Set("limit", strconv.FormatUint(uint64(limit), 10))
			var page adminapi.Subscribers
			return port.ask(cmd, http.MethodGet, "/v1/subscribers?"+query.Encode(), nil, &page, func(out io.Writer) error {
				table := tabwriter.NewWriter(out, 0, 0, columnGap, ' ', 0)
				printSubscribers(table, "SUBSCRIBER", page.Subscribers)
				printLine(table, "%d of %s, worst first", len(page.Subscribers), figure.Count(float64(page.Total), "subscriber"))
				return table.Flush()
			})
		}),
	}
	port.flags(cmd)
	clients.flags(cmd)
	cmd.Flags().Lookup("source").Usage = "only those that are connected from an IP address that matches this `GLOB`; may be repeated"
	cmd.Flags().UintVar(&limit, "limit", 20, "how many to list")
	return cmd
}

// subscriberLine is a line of the table. Only the name and the filters are cut to fit.
type subscriberLine struct {
	name    string
	figures [6]string
	filter  string
	more    string // how many other filters there are
}

// printSubscribers writes a table to a tabwriter, if there are any rows.
func printSubscribers(table io.Writer, heading string, rows []adminapi.Subscriber) {
	if len(rows) == 0 {
		return
	}
	lines := []subscriberLine{{name: heading, figures: [6]string{"STATE", "LAG", "OLDEST", "DELIVERED", "MISSED", "BACKPRESSURE"}, filter: "FILTERS"}}
	for _, s := range rows {
		lines = append(lines, describeSubscriber(s))
	}
	nameWidth, filterWidth := textWidths(lines)
	for _, line := range lines {
		filters := shorten(line.filter, filterWidth-len(line.more)) + line.more
		printLine(table, "%s\t%s\t%s", shorten(line.name, nameWidth), strings.Join(line.figures[:], "\t"), filters)
	}
}

func describeSubscriber(s adminapi.Subscriber) subscriberLine {
	state := "away"
	switch {
	case s.Members != nil:
		state = figure.Count(float64(len(s.Members)), "member")
	case s.Connected:
		state = "online"
	}
	oldest := "-"
	if s.Lag > 0 {
		oldest = figure.Seconds(s.LagSeconds)
	}
	line := subscriberLine{
		name:    cell(s.ClientID),
		figures: [6]string{state, humanize.Comma(s.Lag), oldest, humanize.Comma(s.Delivered), humanize.Comma(s.Missed), s.Backpressure},
		filter:  "-",
	}
	if len(s.Filters) > 0 {
		line.filter = plaintext.Escape(s.Filters[0])
	}
	if len(s.Filters) > 1 {
		line.more = fmt.Sprintf(" +%d", len(s.Filters)-1)
	}
	return line
}

// textWidths shares what the figures leave of the screen between the names and the filters.
func textWidths(lines []subscriberLine) (name, filter int) {
	var figures [6]int
	for _, line := range lines {
		name = max(name, utf8.RuneCountInString(line.name))
		for i, text := range line.figures {
			figures[i] = max(figures[i], utf8.RuneCountInString(text))
		}
	}
	room := screenWidth - columnGap
	for _, width := range figures {
		room -= width + columnGap
	}
	name = min(name, room-leastFilterWidth)
	return name, room - name
}

// shorten cuts the middle out of a text that is too wide, as the names of a fleet often differ only at their ends.
func shorten(text string, width int) string {
	runes := []rune(text)
	if len(runes) <= width {
		return text
	}
	kept := max(width-1, 0)
	return string(runes[:kept-kept/2]) + "…" + string(runes[len(runes)-kept/2:])
}
