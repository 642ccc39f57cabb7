package main

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/redis/go-redis/v9/logging"
	"github.com/spf13/cobra"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy"
)

const (
	pollInterval = 500 * time.Millisecond
	// gcPercent keeps the heap near what is held. Passing traffic allocates nothing, so it costs little.
	gcPercent = 33
)

func runCommand() *cobra.Command {
	var path, upstream, listen, admin string
	var protected []string
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Carry clients' traffic to the broker",
		Long: `Carry clients' traffic to the broker.

SIGHUP reloads the configuration, as does a change to it or to a certificate.
SIGTERM and Ctrl-C drain, and a second one stops at once.`,
		Example: `  sluice run --upstream broker:1883
  sluice run --upstream localhost:1883 --listen :1884 --admin 127.0.0.1:9883
  sluice run --upstream broker:1883 --backpressure 'historian-*'
  sluice run --config sluice.hcl`,
		Args: cobra.NoArgs,
		PreRunE: func(*cobra.Command, []string) error {
			if slices.Contains(protected, "") {
				return errors.New("--backpressure takes a client identifier, in which * stands for any text")
			}
			return nil
		},
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			if cmd.Flags().Changed("upstream") {
				// These are printed first, as they may explain why the start fails.
				_ = report(cmd, slices.Concat(
					config.CheckAddressFlag("--upstream", upstream), config.CheckAddressFlag("--listen", listen),
					config.CheckAddressFlag("--admin", admin), checkGlobs("--backpressure", protected),
				))
				cfg, err := config.Simple(upstream, listen)
				if err != nil {
					return err
				}
				addBackpressure(cfg, protected)
				if cmd.Flags().Changed("admin") {
					cfg.Admin, err = config.SimpleAdmin(admin)
					if err != nil {
						return err
					}
					cfg.Admin.Token = strings.TrimSpace(os.Getenv("SLUICE_ADMIN_TOKEN"))
				}
				return serve(cmd, cfg, nil, nil)
			}
			source := config.NewSource(path)
			cfg, found := source.Load()
			if cfg == nil {
				return report(cmd, found)
			}
			return serve(cmd, cfg, source, found)
		}),
	}
	configFlag(cmd, &path)
	cmd.Flags().StringVar(&upstream, "upstream", "", "the broker's `HOST:PORT`, to run without a file")
	cmd.Flags().StringVar(&listen, "listen", ":1883", "the `ADDRESS` that clients connect to, with --upstream")
	cmd.Flags().StringArrayVar(&protected, "backpressure", nil,
		"make publishers wait for the subscribers whose client identifier matches this `GLOB`, with --upstream; may be repeated")
	cmd.Flags().StringVar(&admin, "admin", "", "open the admin port at this `ADDRESS`, with --upstream; its token is SLUICE_ADMIN_TOKEN, if that is set")
	cmd.MarkFlagsOneRequired("config", "upstream")
	cmd.MarkFlagsMutuallyExclusive("config", "upstream")
	cmd.MarkFlagsMutuallyExclusive("config", "listen")
	cmd.MarkFlagsMutuallyExclusive("config", "backpressure")
	cmd.MarkFlagsMutuallyExclusive("config", "admin")
	return cmd
}

// addBackpressure gives the clients whose identifiers match a policy with an empty backpressure block.
func addBackpressure(cfg *config.Config, clientIDs []string) {
	if len(clientIDs) == 0 {
		return
	}
	backpressure := policy.DefaultBackpressure()
	p := *cfg.Policies.Default
	p.Name = "backpressure"
	p.Match = policy.Match{ClientID: clientIDs}
	p.Backpressure = &backpressure
	cfg.Policies.Matched = append(cfg.Policies.Matched, &p)
}

// serve runs the proxy until a signal has drained it. source is nil if there is no file.
func serve(cmd *cobra.Command, cfg *config.Config, source *config.Source, warnings config.Diagnostics) error {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
	}
	logging.Disable() // go-redis would write to standard error by itself; the cluster reports its failures
	out := newLogWriter(cmd.ErrOrStderr())
	defer out.close()
	log := hclog.New(&hclog.LoggerOptions{
		Name: "sluice", Output: out, Level: hclog.LevelFromString(cfg.Log.Level), JSONFormat: cfg.Log.Format == "json",
	})

	logWarnings(log, warnings)

	hangUps := make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP)
	signal.Ignore(syscall.SIGPIPE) // a log reader that goes away must not end the process
	ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGTERM, os.Interrupt)
	defer stop()
	context.AfterFunc(ctx, stop) // restores the default handling, so that a second signal ends the process at once

	server, err := proxy.New(cfg, log, currentVersion())
	if err != nil {
		return err
	}
	var watching sync.WaitGroup
	defer watching.Wait()
	if source != nil {
		watching.Go(func() { watch(ctx, server, source, hangUps, log) })
	}
	return server.Run(ctx)
}

func logWarnings(log hclog.Logger, found config.Diagnostics) {
	for _, d := range found {
		if d.Warning {
			log.Warn("configuration", "warning", d.String())
		}
	}
}

// watch reloads on SIGHUP and when the files change. It polls their content, which also detects
// a symlink that is swapped, as Kubernetes does to update a ConfigMap.
func watch(ctx context.Context, server *proxy.Server, source *config.Source, hangUps <-chan os.Signal, log hclog.Logger) {
	poll := time.NewTicker(pollInterval)
	defer poll.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-hangUps:
		case <-poll.C:
			if !source.Changed() {
				continue
			}
		}
		_ = server.Reload(func() (*config.Config, error) { // it logs its own failure
			cfg, found := source.Load()
			logWarnings(log, found)
			if cfg == nil {
				onlyErrors := slices.DeleteFunc(found, func(d config.Diagnostic) bool { return d.Warning })
				return nil, errors.New(onlyErrors.Error())
			}
			return cfg, nil
		})
	}
}
