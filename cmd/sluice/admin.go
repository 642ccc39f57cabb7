package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/internal/plaintext"
)

const adminTimeout = 5 * time.Second

// adminPort is how to reach a running sluice.
type adminPort struct{ address, path string }

func (a *adminPort) flags(cmd *cobra.Command) {
	configFlag(cmd, &a.path)
	cmd.Flags().StringVar(&a.address, "admin", "127.0.0.1:9883", "the admin port's `ADDRESS`, if --config does not give it")
	cmd.MarkFlagsMutuallyExclusive("config", "admin")
}

func (a *adminPort) get(cmd *cobra.Command, route string) ([]byte, error) {
	address := strings.TrimSuffix(strings.TrimPrefix(a.address, "http://"), "/")
	token := os.Getenv("SLUICE_ADMIN_TOKEN")
	if a.path != "" {
		cfg, found := config.Load(a.path)
		if cfg == nil {
			return nil, report(cmd, found)
		}
		if cfg.Admin == nil {
			return nil, errors.New("the configuration has no admin block, so there is no port to ask")
		}
		address = cfg.Admin.Address
		token = cmp.Or(token, cfg.Admin.Token)
	}
	// A port that listens on every interface is reached over loopback.
	if host, port, err := net.SplitHostPort(address); err == nil && (host == "" || net.ParseIP(host).IsUnspecified()) {
		address = net.JoinHostPort("127.0.0.1", port)
	}
	request, err := http.NewRequestWithContext(cmd.Context(), http.MethodGet, "http://"+address+route, nil)
	if err != nil {
		return nil, err
	}
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	direct := http.Client{Timeout: adminTimeout, Transport: &http.Transport{DisableKeepAlives: true}} // no proxy from the environment
	response, err := direct.Do(request)
	if err != nil {
		return nil, fmt.Errorf("no answer from the admin port (is sluice running, with an admin block?): %w", errors.Unwrap(err))
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s", plaintext.Escape(response.Status), plaintext.Escape(strings.TrimSpace(string(body))))
	}
	return body, err
}

func healthCommand() *cobra.Command {
	var (
		port  adminPort
		ready bool
	)
	cmd := &cobra.Command{
		Use:   "health",
		Short: "Exit 0 if a running sluice is healthy: a probe for images with no shell",
		Example: `  sluice health
  sluice health --ready --admin 127.0.0.1:9883`,
		Args: cobra.NoArgs,
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			route := "/healthz"
			if ready {
				route = "/readyz"
			}
			_, err := port.get(cmd, route)
			if err == nil {
				cmd.Println("ok")
			}
			return err
		}),
	}
	port.flags(cmd)
	cmd.Flags().BoolVar(&ready, "ready", false, "also fail while it drains or no broker answers")
	return cmd
}

func statusCommand() *cobra.Command {
	var (
		port     adminPort
		limit    uint
		clientID string
	)
	cmd := &cobra.Command{
		Use:   "status",
		Short: "List the busiest connections of a running sluice",
		Long:  "List the busiest connections of a running sluice.\n\nFrom another host, put the admin block's token in SLUICE_ADMIN_TOKEN.",
		Example: `  sluice status
  sluice status --admin 127.0.0.1:9883 --client-id 'sensor-*' --limit 50`,
		Args: cobra.NoArgs,
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			query := url.Values{"limit": {strconv.FormatUint(uint64(limit), 10)}, "client_id": {clientID}}
			body, err := port.get(cmd, "/v1/connections?"+query.Encode())
			if err != nil {
				return err
			}
			var listing adminapi.Listing
			if err := json.Unmarshal(body, &listing); err != nil {
				return fmt.Errorf("the answer is not from a sluice admin port: %w", err)
			}
			printBrokersInTrouble(cmd.OutOrStdout(), listing.Brokers)
			return printConnections(cmd.OutOrStdout(), listing)
		}),
	}
	port.flags(cmd)
	cmd.Flags().UintVar(&limit, "limit", 20, "how many to list")
	cmd.Flags().StringVar(&clientID, "client-id", "*", "only the clients whose identifier matches this `GLOB`")
	return cmd
}

func printBrokersInTrouble(out io.Writer, brokers []adminapi.Broker) {
	for _, b := range brokers {
		if b.State != "up" {
			_, _ = fmt.Fprintf(out, "Broker %s of upstream %s is %s.\n", b.Address, b.Upstream, b.State)
		}
	}
}

func printConnections(out io.Writer, listing adminapi.Listing) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintln(table, "CLIENT\tSOURCE\tPOLICY\tSTATE\tTO BROKER/S\tIN FLIGHT\tHELD\tTO CLIENT/S\tIN FLIGHT\tHELD")
	flow := func(f adminapi.Flow) string {
		return strings.TrimSpace(fmt.Sprintf("%.0f\t%d/%d\t%d %s", f.PerSecond, f.InFlight, f.Window, f.Held, f.HeldBy))
	}
	for _, c := range listing.Connections {
		_, _ = fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\n", plaintext.Escape(c.ClientID), c.Source, c.Policy, c.State, flow(c.ToBroker), flow(c.ToClient))
	}
	_, _ = fmt.Fprintf(table, "%d of %d connections\n", len(listing.Connections), listing.Total)
	return table.Flush()
}
