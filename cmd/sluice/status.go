package main

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/internal/figure"
	"github.com/mqtt-sluice/sluice/internal/plaintext"
)

// statusReport is /v1/summary, with a page of /v1/connections.
type statusReport struct {
	adminapi.Summary
	Total       int                   `json:"total"`
	Connections []adminapi.Connection `json:"connections"`
}

func statusCommand() *cobra.Command {
	var (
		port     asker
		limit    uint
		clientID string
	)
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show the broker's health, what holds traffic, and the busiest connections",
		Long: "Show who has missed messages and how to stop that, whether the broker is well, what holds traffic\nand why, who is behind, and the busiest connections.\n\n" +
			"From another host, put the admin block's token in SLUICE_ADMIN_TOKEN.",
		Example: `  sluice status
  sluice status --admin 127.0.0.1:9883 --client-id 'sensor-*' --limit 50
  sluice status --json`,
		Args: cobra.NoArgs,
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			query := url.Values{"limit": {strconv.FormatUint(uint64(limit), 10)}, "client_id": {clientID}}
			status, err := fetchStatus(cmd, &port.adminPort, query)
			switch {
			case err != nil:
				return err
			case port.asJSON:
				return printIndented(cmd.OutOrStdout(), status)
			}
			return status.print(cmd.OutOrStdout())
		}),
	}
	port.flags(cmd)
	cmd.Flags().UintVar(&limit, "limit", 20, "how many connections to list")
	cmd.PersistentPreRun = func(cmd *cobra.Command, _ []string) { warnOfGlob(cmd, "--client-id", clientID) }
	cmd.Flags().StringVar(&clientID, "client-id", "*", "list only the clients whose identifier matches this `GLOB`")
	return cmd
}

func fetchStatus(cmd *cobra.Command, port *adminPort, query url.Values) (*statusReport, error) {
	client, err := port.client(cmd)
	if err != nil {
		return nil, err
	}
	status := new(statusReport)
	err = client.call(cmd.Context(), http.MethodGet, "/v1/connections?"+query.Encode(), nil, status)
	if err != nil {
		return nil, err
	}
	// Both routes have "brokers". The summary says more of them, so it comes second.
	err = client.call(cmd.Context(), http.MethodGet, "/v1/summary", nil, status)
	if err != nil { // a sluice of an older release has none, and its connections are still worth listing
		cmd.PrintErrln("The broker's health is not known, as there is no summary:", err)
	}
	return status, nil
}

// print writes to a tabwriter, in which a line without a tab ends a table. An error comes back from its Flush.
func (s *statusReport) print(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, columnGap, ' ', 0)
	if !s.Started.IsZero() {
		s.printWarnings(w)
		s.printBrokers(w)
		s.printTraffic(w)
		s.printHolds(w)
		s.printBehind(w)
		s.printLimits(w)
	}
	s.printConnections(w)
	return w.Flush()
}

func printLine(w io.Writer, format string, args ...any) { _, _ = fmt.Fprintf(w, format+"\n", args...) }

func (s *statusReport) printWarnings(w io.Writer) {
	for i, warning := range s.Warnings {
		printLine(w, "%s", warning)
		if advice := s.AdviceFor(i); advice != nil {
			printAdvice(w, advice)
		}
		printLine(w, "")
	}
}

func printAdvice(w io.Writer, a *adminapi.Advice) {
	printParagraph(w, a.Cause)
	printParagraph(w, a.Advice)
	if a.Fix != "" {
		printLine(w, "\n    %s", strings.ReplaceAll(a.Fix, "\n", "\n    "))
	}
}

// printParagraph indents a text, and breaks it into lines that fit the screen.
func printParagraph(w io.Writer, text string) {
	line := " "
	for word := range strings.FieldsSeq(text) {
		if len(line)+1+len(word) > screenWidth {
			printLine(w, "%s", line)
			line = " "
		}
		line += " " + word
	}
	printLine(w, "%s", line)
}

func (s *statusReport) printBehind(w io.Writer) {
	if len(s.Behind) > 0 {
		printLine(w, "")
	}
	printSubscribers(w, "FURTHEST BEHIND", s.Behind)
}

func (s *statusReport) printBrokers(w io.Writer) {
	for _, b := range s.Brokers {
		printLine(w, "Broker %s of upstream %s is %s.", b.Address, b.Upstream, b.Condition())
		switch {
		case b.AckTime != nil:
			printLine(w, "  Its acks take %s, and 99%% come within %s.", figure.Seconds(b.AckTime.MedianSeconds), figure.Seconds(b.AckTime.P99Seconds))
		case b.Trouble == "":
			printLine(w, "  It has acknowledged no message in the last 10 s, so there is no ack time.")
		}
		if b.Trouble != "" {
			printLine(w, "  %s", b.Trouble)
		}
	}
	if len(s.Observing) > 0 {
		printLine(w, "Observe mode is on for policy %s. Limits are measured there, and hold nothing.", strings.Join(s.Observing, ", "))
	}
}

func (s *statusReport) printTraffic(w io.Writer) {
	printLine(w, "\n%s, %d connecting, %s a second. Memory: %s of %s.", figure.Count(float64(s.Connected), "client"), s.Unaccepted,
		figure.Count(s.ConnectsPerSecond, "connect"), figure.Bytes(float64(s.MemoryUsed)), figure.Bytes(float64(s.MemoryLimit)))
	printLine(w, "DIRECTION\tMESSAGES/S\tBYTES/S\tIN FLIGHT\tHELD")
	row := func(direction string, t adminapi.Throughput) {
		printLine(w, "%s\t%s\t%s\t%d\t%d", direction, figure.Number(t.MessagesPerSecond), figure.Bytes(t.BytesPerSecond), t.InFlight, t.Held)
	}
	row("to_broker", s.ToBroker)
	row("to_client", s.ToClient)
}

func (s *statusReport) printHolds(w io.Writer) {
	if len(s.Holds)+len(s.WouldHold) == 0 {
		printLine(w, "\nNo limit is holding a message.")
	}
	for _, h := range s.Holds {
		effect := "holds " + figure.Count(float64(h.Connections), "connection")
		if h.Connections == 0 {
			effect = "delays " + figure.Count(h.PerSecond, "message") + " a second"
		}
		printHold(w, h, effect+", "+h.Direction)
	}
	for _, h := range s.WouldHold {
		effect := "would hold " + figure.Count(float64(h.Connections), "connection")
		if h.Connections == 0 {
			effect = "would apply"
		}
		printHold(w, h, effect+", met "+figure.Count(h.PerSecond, "time")+" a second")
	}
}

func printHold(w io.Writer, h adminapi.Hold, effect string) {
	if h.Policy != "" {
		effect += ", policy " + h.Policy
	}
	printLine(w, "\n%s %s.\n  %s", h.Limit, effect, h.Cause)
	if h.Advice != "" {
		printParagraph(w, h.Advice)
	}
	printNames(w, "Clients", h.Clients)
	printNames(w, "They wait for", h.WaitsFor)
}

func printNames(w io.Writer, label string, names []string) {
	var escaped []string
	for _, name := range names {
		escaped = append(escaped, plaintext.Escape(name))
	}
	if len(escaped) > 0 {
		printLine(w, "  %s: %s", label, strings.Join(escaped, ", "))
	}
}

func (s *statusReport) printLimits(w io.Writer) {
	use := "IN USE"
	if len(s.Observing) > 0 {
		use = "DEMAND"
	}
	printLine(w, "\nSHARED LIMIT\tOF\t%s\tLIMIT NOW\tCONFIGURED\tWAITING", use)
	for _, l := range s.Limits {
		amount := func(n float64) string { return figure.ForSetting(l.Setting, n) }
		owner := cmp.Or(l.Address, l.Kind+" "+l.Name)
		printLine(w, "%s\t%s\t%s\t%s\t%s\t%d", l.Setting, owner, amount(l.InUse), amount(l.Current), amount(l.Configured), l.Waiting)
	}
	printLine(w, "")
}

func (s *statusReport) printConnections(w io.Writer) {
	flow := func(f adminapi.Flow) string {
		return strings.TrimSpace(fmt.Sprintf("%.0f\t%d/%d\t%d %s", f.PerSecond, f.InFlight, f.Window, f.Held, f.HeldBy))
	}
	if len(s.Connections) > 0 {
		printLine(w, "CLIENT\tSOURCE\tPOLICY\tSTATE\tTO BROKER/S\tIN FLIGHT\tHELD\tTO CLIENT/S\tIN FLIGHT\tHELD")
	}
	for _, c := range s.Connections {
		printLine(w, "%s\t%s\t%s\t%s\t%s\t%s", plaintext.Escape(c.ClientID), c.Source, c.Policy, c.State, flow(c.ToBroker), flow(c.ToClient))
	}
	printLine(w, "%d of %d connections", len(s.Connections), s.Total)
}
