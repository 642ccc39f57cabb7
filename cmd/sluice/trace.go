package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/internal/plaintext"
	"github.com/mqtt-sluice/sluice/internal/topic"
)

func traceCommand() *cobra.Command {
	var (
		port    asker
		clients clientFilter
		topics  []string
	)
	cmd := &cobra.Command{
		Use:   "trace",
		Short: "Follow a client's packets or a topic's messages, and what sluice does with each",
		Long: `Follow a client's packets, and what sluice does with each, until Ctrl-C.

Clients that connect later are followed too. Payloads and passwords are never shown.
With --topic, only the messages that match are shown, with their acks.`,
		Example: `  sluice trace --client-id pump-7
  sluice trace --topic 'site/+/power'
  sluice trace --username plant --json`,
		Args: cobra.NoArgs,
		PreRunE: func(*cobra.Command, []string) error {
			for _, filter := range topics {
				if err := topic.CheckFilter(filter); err != nil {
					return fmt.Errorf("--topic: %w", err)
				}
			}
			return nil
		},
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			client, err := port.client(cmd)
			if err != nil {
				return err
			}
			ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGTERM, os.Interrupt)
			defer stop()
			query := clients.query()
			query["topic"] = topics
			lines, err := client.open(ctx, http.MethodGet, "/v1/trace?"+query.Encode(), nil)
			if err != nil {
				return err
			}
			defer lines.Close()
			err = printTrace(cmd.OutOrStdout(), lines, port.asJSON)
			if ctx.Err() != nil {
				return nil
			}
			return err
		}),
	}
	port.flags(cmd)
	clients.flags(cmd)
	cmd.Flags().StringArrayVar(&topics, "topic", nil, "only the messages whose topic matches this MQTT `FILTER`; may be repeated")
	cmd.MarkFlagsOneRequired("client-id", "username", "source", "topic")
	return cmd
}

// printTrace always ends with an error, as only its reader ends a trace on purpose.
func printTrace(out io.Writer, from io.Reader, asJSON bool) error {
	in := bufio.NewReader(from)
	for {
		encoded, err := in.ReadBytes('\n')
		if err != nil {
			return errors.New("the trace has ended: sluice has stopped, or has closed its admin port")
		}
		var line adminapi.TraceLine
		err = json.Unmarshal(encoded, &line)
		switch {
		case err != nil:
			return fmt.Errorf("the answer is not from a sluice admin port: %w", err)
		case line.Action == adminapi.TraceIdle:
		case asJSON:
			_, err = out.Write(plaintext.JSON(encoded))
		default:
			_, err = fmt.Fprintln(out, line.Time.Local().Format("15:04:05.000"), describeTraceLine(line))
		}
		if err != nil {
			return err
		}
	}
}

func describeTraceLine(line adminapi.TraceLine) string {
	var words []string
	add := func(when bool, format string, args ...any) {
		if when {
			words = append(words, fmt.Sprintf(format, args...))
		}
	}
	switch line.Action {
	case adminapi.TraceStarted:
		return "tracing until Ctrl-C"
	case adminapi.TraceLinesDropped:
		return fmt.Sprintf("%d lines were dropped, as they were not read in time", line.Lines)
	case adminapi.TraceClosed:
		add(true, "%s %s closed: %s", cell(line.ClientID), line.Source, line.Reason)
	default:
		add(true, "%s %s %s %-8s %s", cell(line.ClientID), line.Source, line.Direction, line.Action, line.Packet)
	}
	add(line.ID != 0, "id=%d", line.ID)
	add(line.Packet == "PUBLISH" || line.Packet == "SUBSCRIBE", "qos=%d", line.QoS)
	add(line.Dup, "dup")
	add(line.Retain, "retain")
	add(line.Code != 0, "code=%#02x", line.Code)
	add(line.Size != 0, "size=%d", line.Size)
	add(line.Detail != "", "(%s)", plaintext.Escape(line.Detail))
	add(line.Topic != "", "topic=%s", plaintext.Escape(line.Topic)) // last, so that its text cannot pass for another field
	return strings.Join(words, " ")
}
