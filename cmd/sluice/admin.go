package main

import (
	"net/http"
	"time"

	"github.com/spf13/cobra"
)

const adminTimeout = 5 * time.Second

// adminPort is how to reach a running sluice.
type adminPort struct {
	address, path string
	// orDefault asks the default address if a broken configuration names none. A probe that failed
	// after a bad reload would have a working sluice restarted, and that could not start again.
	orDefault bool
}

func (a *adminPort) flags(cmd *cobra.Command) {
	configFlag(cmd, &a.path)
	cmd.Flags().StringVar(&a.address, "admin", "127.0.0.1:9883", "the admin port's `ADDRESS`, if --config does not give it")
	cmd.MarkFlagsMutuallyExclusive("config", "admin")
}

func healthCommand() *cobra.Command {
	port := adminPort{orDefault: true}
	var ready bool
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
			client, err := port.client(cmd)
			if err != nil {
				return err
			}
			_, err = client.read(cmd.Context(), http.MethodGet, route, nil)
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
