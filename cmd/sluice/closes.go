package main

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/internal/plaintext"
)

// flappingShown keeps a fleet that flaps as a whole from filling the screen.
const flappingShown = 10

func closesCommand() *cobra.Command {
	var (
		port    asker
		clients clientFilter
		reasons []string
		limit   uint
	)
	cmd := &cobra.Command{
		Use:   "closes",
		Short: "Show why connections ended, and which identifiers flap or are shared",
		Example: `  sluice closes
  sluice closes --client-id pump-7
  sluice closes --reason '*_timeout' --limit 100`,
		Args: cobra.NoArgs,
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			query := clients.query()
			query["reason"] = reasons
			query.Set("limit", strconv.FormatUint(uint64(limit), 10))
			var closes adminapi.Closes
			return port.ask(cmd, http.MethodGet, "/v1/closes?"+query.Encode(), nil, &closes, func(out io.Writer) error {
				return printCloses(out, closes)
			})
		}),
	}
	port.flags(cmd)
	clients.flags(cmd)
	cmd.Flags().StringArrayVar(&reasons, "reason", nil, "only the closes whose reason matches this `GLOB`; may be repeated")
	cmd.Flags().UintVar(&limit, "limit", 20, "how many to list")
	return cmd
}

func printCloses(out io.Writer, closes adminapi.Closes) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	if len(closes.Closes) > 0 {
		_, _ = fmt.Fprintln(table, "TIME\tCLIENT\tUSERNAME\tSOURCE\tLASTED\tREASON\tDETAIL")
	}
	for _, c := range closes.Closes {
		detail := plaintext.Escape(c.Detail)
		if c.NewSource != "" {
			detail = "by " + c.NewSource
		}
		_, _ = fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%v\t%s\t%s\n",
			c.Time.Local().Format(time.DateTime), cell(c.ClientID), cell(c.Username), c.Source, lasted(c.Seconds), c.Reason, cmp.Or(detail, "-"))
	}
	_, _ = fmt.Fprintf(table, "%d of %s, newest first\n", len(closes.Closes), english.Plural(closes.Total, "close", ""))
	if len(closes.Flapping) > 0 {
		_, _ = fmt.Fprintln(table)
	}
	for _, f := range closes.Flapping[:min(len(closes.Flapping), flappingShown)] {
		_, _ = fmt.Fprintln(table, explainFlapping(f))
	}
	if len(closes.Flapping) > flappingShown {
		_, _ = fmt.Fprintln(table, "More identifiers flap, and --json lists them.")
	}
	return table.Flush()
}

func lasted(seconds float64) time.Duration {
	d := time.Duration(seconds * float64(time.Second))
	if d < 10*time.Second {
		return d.Round(time.Millisecond)
	}
	return d.Round(time.Second)
}

func explainFlapping(f adminapi.Flapping) string {
	sources := strings.Join(f.Sources, " and ")
	text := fmt.Sprintf("%s keeps reconnecting: %s in the last minute, from %s.", cell(f.ClientID), english.Plural(f.Connects, "close", ""), sources)
	if f.Shared {
		text = fmt.Sprintf("%s seems to be shared by two devices: taken over %d times in ten minutes, from %s.", cell(f.ClientID), f.Takeovers, sources)
	}
	if f.PausedUntil.IsZero() {
		return text
	}
	until := f.PausedUntil.Local().Format(time.TimeOnly)
	if f.Observed {
		return text + " But for observe mode it would be refused until " + until + "."
	}
	return text + " It is refused until " + until + "."
}
