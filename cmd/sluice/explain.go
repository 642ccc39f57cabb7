package main

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/policy"
)

func explainCommand() *cobra.Command {
	var (
		path      string
		client    policy.Client
		source    net.IP
		roundTrip time.Duration
	)
	cmd := &cobra.Command{
		Use:   "explain --config PATH",
		Short: "Show which policy a client gets, where each value comes from, and its throughput bound",
		Example: `  sluice explain --config sluice.hcl --client-id sensor-17
  sluice explain --config sluice.hcl --username plant --source 192.0.2.9 --rtt 80ms`,
		PreRunE: func(*cobra.Command, []string) error {
			if roundTrip <= 0 {
				return errors.New("--rtt must be more than 0")
			}
			return nil
		},
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			cfg, err := load(cmd, path)
			if err != nil {
				return err
			}
			client.Source, _ = netip.AddrFromSlice(source)
			return explain(cmd, cfg, client, roundTrip)
		}),
	}
	takesPath(cmd, &path)
	f := cmd.Flags()
	f.StringVar(&client.ID, "client-id", "", "the client's identifier")
	f.StringVar(&client.Username, "username", "", "its username")
	f.StringVar(&client.Listener, "listener", "", "the `NAME` of the listener that it connects to (default: the first)")
	f.IPVar(&source, "source", nil, "its IP address")
	f.StringArrayVar(&client.CertNames, "cert", nil, "a `NAME` or SAN of its certificate; may be repeated")
	f.DurationVar(&roundTrip, "rtt", 10*time.Millisecond, "the time from sending a message to its ack")
	return cmd
}

func explain(cmd *cobra.Command, cfg *config.Config, client policy.Client, roundTrip time.Duration) error {
	at := slices.IndexFunc(cfg.Listeners, func(l config.Listener) bool { return client.Listener == "" || l.Name == client.Listener })
	if at < 0 {
		return fmt.Errorf("no listener is named %q", client.Listener)
	}
	listener := cfg.Listeners[at]
	client.Listener = listener.Name
	upstream := cfg.Upstreams[slices.IndexFunc(cfg.Upstreams, func(u config.Upstream) bool { return u.Name == listener.Upstream })]
	p := cfg.Policies.Select(client)

	cmd.Printf("On listener %q, for upstream %q, this client gets policy %q.\n\n", listener.Name, upstream.Name, p.Name)
	table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintln(table, "SETTING\tVALUE\tFROM")
	for _, v := range cfg.Explain(p) {
		_, _ = fmt.Fprintf(table, "%s\t%s\t%s\n", v.Name, v.Value, v.Origin)
	}
	if err := table.Flush(); err != nil {
		return err
	}

	if p.Deny {
		cmd.Println("\nThe policy has deny = true, so this client is refused.")
		return nil
	}

	cmd.Printf("\n%s\n", explainBackpressure(p, &upstream))

	// A window of n lets n messages through in each round trip.
	window := func(name string, n int) bound { return bound{name, float64(n) / roundTrip.Seconds()} }
	toBroker := []bound{
		window("to_broker.window", p.ToBroker.Window), window("the upstream's max_inflight", upstream.MaxInflight),
		{"to_broker.messages_per_second", p.ToBroker.Rates.MessagesPerSecond},
		{"the upstream's messages_per_second", upstream.Rates.MessagesPerSecond},
	}
	for _, q := range cfg.Quotas {
		if q.Name == p.Quota {
			toBroker = append(toBroker, bound{fmt.Sprintf("quota %q", q.Name), q.Rates.MessagesPerSecond})
		}
	}
	cmd.Printf("\nAt QoS 1 and a round trip of %v (QoS 2 takes two), one connection carries at most\n", roundTrip)
	cmd.Printf("  to the broker: %s\n", tightest(toBroker...))
	told := window("receive_maximum", p.ReceiveMaximum)
	if p.ReceiveMaximum == 0 {
		told = window("receive_maximum, if the broker states none", policy.DefaultReceiveMaximum)
	}
	v5 := tightest(append(toBroker, told)...)
	if v5 != tightest(toBroker...) {
		cmd.Printf("    with MQTT 5: %s\n", v5)
	}
	toClient := []bound{
		window("to_client.window", cmp.Or(p.ToClient.Window, policy.DefaultClientWindow)),
		{"to_client.messages_per_second", p.ToClient.Rates.MessagesPerSecond},
	}
	cmd.Printf("  to the client: %s\n", tightest(toClient...))
	if p.ToBroker.Window == 0 {
		cmd.Printf("The window towards the broker grows no further than the broker's Receive Maximum, and stays at %d for QoS 2.\n", policy.FirstBrokerWindow)
	}
	if p.Mode == policy.Observe {
		cmd.Println("That is once the policy is enforced: in observe mode these limits are only counted.")
	}
	return nil
}

// explainBackpressure says whether publishers wait for the client when it subscribes and falls behind.
func explainBackpressure(p *policy.Policy, upstream *config.Upstream) string {
	auto := upstream.AutoBackpressure
	switch {
	case p.NoBackpressure:
		return "Backpressure is off: its policy has backpressure { enabled = false }, so no publisher waits for it."
	case p.Backpressure == nil && auto == nil:
		return "Backpressure is off: the upstream has auto_backpressure { enabled = false }, and the policy\nhas no backpressure block."
	case p.Mode == policy.Observe:
		return "Backpressure is off: its policy is in observe mode, so no publisher waits for it."
	case p.Backpressure != nil:
		return fmt.Sprintf("Backpressure is protected: at any speed, publishers wait for it once it is %d messages behind.", p.Backpressure.Messages)
	}
	return fmt.Sprintf("Backpressure is automatic: publishers wait for it for up to %v (patience), if it takes at least\n"+
		"%s messages a second (min_rate) and is not far slower than their other subscribers.", auto.Patience, humanize.Ftoa(auto.MinRate))
}

// bound is a limit on messages a second. Zero is none.
type bound struct {
	name string
	rate float64
}

// tightest describes the lowest of the bounds. One of them must not be zero.
func tightest(bounds ...bound) string {
	least := bounds[0]
	for _, b := range bounds {
		if least.rate == 0 || (b.rate > 0 && b.rate < least.rate) {
			least = b
		}
	}
	return fmt.Sprintf("%s messages a second, set by %s", humanize.Ftoa(math.Round(least.rate*1000)/1000), least.name)
}
