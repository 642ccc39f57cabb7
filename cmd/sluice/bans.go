package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"text/tabwriter"
	"time"
	"unicode/utf8"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
)

const orderHelp = `

Every flag that names clients must fit. Names are exact, unless --glob is given.
It needs the admin block's token, from SLUICE_ADMIN_TOKEN or --config.`

// orderCommand completes a command that sends an order, with the flags that say whom it is for.
func orderCommand(cmd *cobra.Command, method, route string, order *adminapi.Order, describe func(adminapi.Outcome) string) *cobra.Command {
	var port asker
	port.flags(cmd)
	flags := cmd.Flags()
	flags.StringVar(&order.ClientID, "client-id", "", "the client's identifier")
	flags.StringVar(&order.Username, "username", "", "its username")
	flags.StringVar(&order.Source, "source", "", "its IP `ADDRESS`, or a network such as 192.0.2.0/24")
	flags.BoolVar(&order.Glob, "glob", false, "let a * in the identifier and the username stand for any text")
	cmd.MarkFlagsOneRequired("client-id", "username", "source")
	cmd.Long = cmd.Short + "." + orderHelp
	cmd.Args = cobra.NoArgs
	cmd.PreRunE = func(*cobra.Command, []string) error {
		for _, name := range []string{"client-id", "username", "source", "for"} {
			flag := flags.Lookup(name)
			if flag == nil || !flag.Changed {
				continue
			}
			// JSON would leave an empty value out and change an invalid one, and the order would then be for other clients.
			if value := flag.Value.String(); value == "" || !utf8.ValidString(value) {
				return fmt.Errorf("--%s is empty or is not UTF-8", name)
			}
		}
		return nil
	}
	cmd.RunE = action(func(cmd *cobra.Command, _ []string) error {
		if order.Glob {
			warnOfGlob(cmd, "--client-id", order.ClientID)
			warnOfGlob(cmd, "--username", order.Username)
		}
		body, err := json.Marshal(order)
		if err != nil {
			return err
		}
		var outcome adminapi.Outcome
		return port.ask(cmd, method, route, body, &outcome, func(out io.Writer) error {
			if route == bansRoute && outcome.Ban == nil {
				return errors.New("the answer is not from a sluice admin port: it has no ban")
			}
			_, err := fmt.Fprintln(out, describe(outcome))
			return err
		})
	})
	return cmd
}

const bansRoute = "/v1/bans"

func kickCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "kick",
		Short: "Close a client's connection; it may connect again",
		Example: `  sluice kick --client-id pump-7
  sluice kick --client-id 'test-*' --glob`,
	}
	return orderCommand(cmd, http.MethodPost, "/v1/kick", new(adminapi.Order), describeKicks)
}

func describeKicks(o adminapi.Outcome) string {
	return "Kicked " + english.Plural(o.Kicked, "connection", "") + "."
}

func banCommand() *cobra.Command {
	order := new(adminapi.Order)
	cmd := &cobra.Command{
		Use:   "ban --for DURATION",
		Short: "Kick a client and refuse it for a time, on every replica",
		Example: `  sluice ban --client-id pump-7 --for 1h
  sluice ban --source 192.0.2.0/24 --for 15m`,
	}
	cmd.Flags().StringVar(&order.For, "for", "", "how long the ban lasts: a `DURATION` such as 90s or 1h")
	_ = cmd.MarkFlagRequired("for") // it fails only for an unknown flag
	return orderCommand(cmd, http.MethodPost, bansRoute, order, func(o adminapi.Outcome) string {
		return fmt.Sprintf("Banned %v until %s. %s", o.Ban.Selector, o.Ban.Until.Local().Format(time.DateTime), describeKicks(o))
	})
}

func unbanCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "unban",
		Short:   "Lift the ban that was set with the same flags",
		Example: "  sluice unban --client-id pump-7",
	}
	return orderCommand(cmd, http.MethodDelete, bansRoute, new(adminapi.Order), func(o adminapi.Outcome) string {
		return fmt.Sprintf("Lifted the ban of %v.", o.Ban.Selector)
	})
}

func bansCommand() *cobra.Command {
	var port asker
	cmd := &cobra.Command{
		Use: "bans", Short: "List the bans in force", Example: "  sluice bans", Args: cobra.NoArgs,
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			var bans adminapi.Bans
			return port.ask(cmd, http.MethodGet, bansRoute, nil, &bans, func(out io.Writer) error { return printBans(out, bans.Bans) })
		}),
	}
	port.flags(cmd)
	return cmd
}

func printBans(out io.Writer, bans []adminapi.Ban) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	if len(bans) > 0 {
		_, _ = fmt.Fprintln(table, "SINCE\tUNTIL\tBANNED")
	}
	for _, b := range bans {
		_, _ = fmt.Fprintf(table, "%s\t%s\t%v\n", b.Since.Local().Format(time.DateTime), b.Until.Local().Format(time.DateTime), b.Selector)
	}
	_, _ = fmt.Fprintln(table, english.Plural(len(bans), "ban", "")+" in force")
	return table.Flush()
}
