package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
)

// topView is what `sluice top` shows. Without by it is an overview with several tables.
type topView struct {
	by    adminapi.By
	rank  adminapi.Rank
	limit int // zero for a number that suits the view
}

func topCommand() *cobra.Command {
	var (
		port     asker
		by, rank string
		limit    uint16
		once     bool
	)
	cmd := &cobra.Command{
		Use:   "top",
		Short: "Show the loudest topics, clients and usernames of the last minute",
		Long: `Show the loudest topics, clients and usernames of the last minute.

In a terminal it redraws every second. Without --rank it lists the leaders of every column.`,
		Example: `  sluice top
  sluice top --once --by client_id --rank bytes
  sluice top --json --by topic`,
		Args: cobra.NoArgs,
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			client, err := port.client(cmd)
			if err != nil {
				return err
			}
			view := topView{adminapi.By(flagWord(by)), adminapi.Rank(flagWord(rank)), int(limit)}
			tops, err := view.fetch(cmd.Context(), client)
			switch out := cmd.OutOrStdout(); {
			case err != nil:
				return err
			case port.asJSON:
				return printTopsAsJSON(out, tops)
			case once || !canRedraw(out):
				return printTops(out, tops)
			}
			return watchTop(cmd.Context(), client, view)
		}),
	}
	port.flags(cmd)
	cmd.Flags().StringVar(&by, "by", "", "show one `TABLE`: topic, client_id, username or source")
	cmd.Flags().StringVar(&rank, "rank", "", "order by one `COLUMN`: messages, bytes, connects, delivered or delivered_bytes")
	cmd.Flags().Uint16Var(&limit, "limit", 0, "how many leaders to list (default 3, and 10 with --by or --rank)")
	cmd.Flags().BoolVar(&once, "once", false, "print once, also in a terminal")
	return cmd
}

// flagWord also takes a word in the spelling of flags, such as client-id.
func flagWord(s string) string { return strings.ReplaceAll(strings.ToLower(s), "-", "_") }

func canRedraw(out io.Writer) bool {
	file, isFile := out.(*os.File)
	return isFile && term.IsTerminal(int(file.Fd())) && os.Getenv("TERM") != "dumb"
}

func (v topView) tables() []adminapi.By {
	switch {
	case v.by != "":
		return []adminapi.By{v.by}
	case v.rank == adminapi.RankConnects:
		return []adminapi.By{adminapi.ByClientID, adminapi.ByUsername, adminapi.BySource}
	}
	return []adminapi.By{adminapi.ByTopic, adminapi.ByClientID, adminapi.ByUsername}
}

func (v topView) fetch(ctx context.Context, client adminClient) (tops []adminapi.Top, err error) {
	limit := 10
	if v.by == "" && v.rank == adminapi.RankAny {
		limit = 3
	}
	for _, by := range v.tables() {
		query := url.Values{"by": {string(by)}, "rank": {string(v.rank)}, "limit": {strconv.Itoa(cmp.Or(v.limit, limit))}}
		var top adminapi.Top
		err := client.call(ctx, http.MethodGet, "/v1/top?"+query.Encode(), nil, &top)
		if err != nil {
			return nil, err
		}
		tops = append(tops, top)
	}
	return tops, nil
}

// printTopsAsJSON prints one table as the route gives it, and several as an object that has each under its name.
func printTopsAsJSON(out io.Writer, tops []adminapi.Top) error {
	if len(tops) == 1 {
		return printIndented(out, tops[0])
	}
	named := map[adminapi.By]adminapi.Top{}
	for _, top := range tops {
		named[top.By] = top
	}
	return printIndented(out, named)
}

// printTops puts names last, where a long one does not push the figures off the screen.
func printTops(out io.Writer, tops []adminapi.Top) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', tabwriter.AlignRight)
	_, _ = fmt.Fprintf(table, "Counts are of the last %.0f s. MESSAGES and BYTES are what clients sent.\n", tops[0].Seconds)
	for _, top := range tops {
		printTopRows(table, top.By, strings.ToUpper(string(top.By)), top.Rows)
		if len(top.Prefixes) > 0 {
			printTopRows(table, top.By, "FIRST LEVELS", top.Prefixes)
		}
	}
	return table.Flush()
}

func printTopRows(table io.Writer, by adminapi.By, title string, rows []adminapi.TopRow) {
	line := func(traffic, connects, name string) {
		switch by {
		case adminapi.ByTopic:
			connects = ""
		case adminapi.BySource:
			traffic = ""
		}
		_, _ = fmt.Fprintf(table, "%s%s  %s\n", traffic, connects, name)
	}
	_, _ = fmt.Fprintln(table)
	if len(rows) == 0 {
		_, _ = fmt.Fprintf(table, "Nothing was counted by %s.\n", by)
		return
	}
	line("NOW/S\tMESSAGES\tBYTES\tDELIVERED\tBYTES\t", "CONNECTS\t", title)
	for _, r := range rows {
		name := cell(r.Name)
		if r.Sender != "" {
			name += "  from " + cell(r.Sender)
		}
		traffic := fmt.Sprintf("%.0f\t%s\t%s\t%s\t%s\t", r.Sent.MessagesPerSecond,
			humanize.Comma(r.Sent.Messages), humanize.IBytes(uint64(r.Sent.Bytes)),
			humanize.Comma(r.Delivered.Messages), humanize.IBytes(uint64(r.Delivered.Bytes)))
		line(traffic, humanize.Comma(r.Connects)+"\t", name)
	}
}
