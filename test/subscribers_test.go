//go:build unix

package test

import (
	"encoding/json"
	"fmt"
	"html"
	"net/url"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/dustin/go-humanize"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/internal/adminapi"
	. "github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// burst is three times what Mosquitto queues for a subscriber.
const burst = 3000

// awkwardID needs quoting in a page, in a shell and in HCL.
const awkwardID = "<laptop> ${HOME}"

// subscriberRow returns a client's row of /v1/subscribers, or an empty one.
func subscriberRow(t *testing.T, admin, id string) adminapi.Subscriber {
	t.Helper()
	var page adminapi.Subscribers
	Check(t, json.Unmarshal([]byte(output(t, binary(t, lean), "subscribers", "--json", "--admin", admin, "--client-id", id)), &page))
	if page.Total == 0 {
		return adminapi.Subscriber{}
	}
	return page.Subscribers[0]
}

// loseABurst has a subscriber read nothing until the broker has taken a whole burst, and waits until sluice has counted the loss.
func loseABurst(t *testing.T, address, admin string) *Peer {
	t.Helper()
	var acked, delivered atomic.Int64
	reader := subscribed(t, address, codec.V311, awkwardID, "site/#")
	backlog(t, address, "sender", "site/1", burst, &acked)
	awaitCount(t, "acks", &acked, burst)
	go reader.Receive(func(*codec.Publish) { delivered.Add(1) })
	Eventually(t, "the loss to be counted", func() bool {
		row := subscriberRow(t, admin, awkwardID)
		return row.Lag == 0 && row.Missed > 0 && row.Missed == burst-delivered.Load()
	})
	return reader
}

// keepABurst has a subscriber read nothing until publishers wait for it, and then get a whole burst.
func keepABurst(t *testing.T, address, admin string) {
	t.Helper()
	var acked, delivered atomic.Int64
	reader := subscribed(t, address, codec.V311, awkwardID, "site/#")
	backlog(t, address, "second-sender", "site/1", burst, &acked)
	Eventually(t, "the lag to reach its limit", func() bool { return subscriberRow(t, admin, awkwardID).Lag >= 500 })
	same(t, "its backpressure", subscriberRow(t, admin, awkwardID).Backpressure, "protected")
	go reader.Receive(func(*codec.Publish) { delivered.Add(1) })
	awaitCount(t, "deliveries", &delivered, burst)
}

// printedFix returns what the status offers to copy, which is all that it indents by four spaces.
func printedFix(status string) (fix string) {
	for line := range strings.Lines(status) {
		if strings.HasPrefix(line, "    ") {
			fix += line
		}
	}
	return fix
}

func TestALossIsShownEverywhereAndTheAdvisedBlockStopsIt(t *testing.T) {
	t.Parallel()
	c := before(Mosquitto(t, defaultQueue).Address)
	s := start(t, c)
	reader := loseABurst(t, s.Address, s.Admin)

	missed := subscriberRow(t, s.Admin, awkwardID).Missed
	warning := fmt.Sprintf("Subscriber %s has missed %s messages", awkwardID, humanize.Comma(missed))
	status := statusOutput(t, s)
	table := output(t, binary(t, checked), "subscribers", "--admin", s.Admin)
	t.Logf("$ sluice status\n%s$ sluice subscribers\n%s", status, table)
	same(t, "the status begins with the loss", strings.HasPrefix(status, warning), true)
	same(t, "the summary begins with the loss", strings.HasPrefix(summary(t, s).Warnings[0], warning), true)
	same(t, "the table names the subscriber", strings.Contains(table, "\n"+awkwardID), true)
	awaitPage(t, s, "/", html.EscapeString(warning), `class="troubled"`)
	awaitPage(t, s, "/client?id="+url.QueryEscape(awkwardID), html.EscapeString(warning), "site/#")
	s.AwaitLog("never delivered", awkwardID)
	s.AwaitMetric(float64(missed), "sluice_missed_messages_total", `policy="default"`)

	Check(t, reader.Close())
	c.Top = printedFix(status)
	s.Reload(c)
	keepABurst(t, s.Address, s.Admin)
	same(t, "missed in all", s.Metric("sluice_missed_messages_total"), float64(missed))
}

func TestWithoutAFileTheAdvisedFlagStopsALoss(t *testing.T) {
	t.Parallel()
	broker := Mosquitto(t, defaultQueue).Address
	address := FreeAddress()
	admin := FreeAddress()
	run := func(more string) *Process {
		line := fmt.Sprintf(`exec "$0" run --upstream %s --listen %s --admin %s %s`, broker, address, admin, more)
		p := Start(t, admin, exec.Command(Program(t, "bash"), "-c", line, binary(t, checked)))
		Eventually(t, "sluice to be ready", func() bool { return exec.Command(binary(t, lean), "health", "--ready", "--admin", admin).Run() == nil })
		return p
	}
	first := run("")
	loseABurst(t, address, admin)
	flag := printedFix(output(t, binary(t, checked), "status", "--admin", admin))
	first.Stop()

	run(flag)
	keepABurst(t, address, admin)
}

// alertCases has a policy with automatic backpressure on one instance, and one with a block on another.
const alertCases = `
rule_files: [%q]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'sluice_missed_messages_total{instance="auto", policy="p"}', values: 0x18 5x2}
      - {series: 'sluice_missed_messages_total{instance="block", policy="p"}', values: 0x21}
      - {series: 'sluice_backpressure_subscribers{instance="auto", policy="p"}', values: 0x21}
      - {series: 'sluice_backpressure_subscribers{instance="block", policy="p"}', values: 1x21}
      - {series: 'sluice_backpressure_give_ups_total{instance="block", policy="p"}', values: 0x18 1x2}
%s
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="SluiceSubscriberMissingMessages", instance="auto"}', value: 1}
          - {labels: '{alertname="SluiceSubscriberGivenUp", instance="block"}', value: 1}
          - {labels: '{alertname="SluiceHoldingForLong", instance="block"}', value: 1}
`

// longWait is publishers that wait for a subscriber for half a minute at a time.
const longWait = `
      - {series: 'sluice_backpressure_waiting_publishers{instance="NAME", policy="p"}', values: 9x21}
      - {series: 'sluice_waiting_connections{instance="NAME", policy="q", direction="to_broker", limit="backpressure"}', values: 9x21}
      - {series: 'sluice_hold_seconds_bucket{instance="NAME", policy="q", direction="to_broker", le="30"}', values: 0x21}
      - {series: 'sluice_hold_seconds_bucket{instance="NAME", policy="q", direction="to_broker", le="+Inf"}', values: 0+9x21}
`

func TestALossRaisesAnAlertAndAutomaticBackpressureDoesNot(t *testing.T) {
	t.Parallel()
	rules, err := filepath.Abs("../examples/monitoring/alerts.yaml")
	Check(t, err)
	series := strings.ReplaceAll(longWait, "NAME", "auto") + strings.ReplaceAll(longWait, "NAME", "block")
	output(t, Program(t, "promtool"), "test", "rules", WriteFile(t, "cases.yaml", alertCases, rules, series))
}

func TestATraceOfATopicFollowsItsMessagesFromPublisherToSubscriber(t *testing.T) {
	t.Parallel()
	o := operator{t, start(t, before(Mosquitto(t, "").Address))}
	go subscribed(t, o.Address, codec.V311, "reader", "#").Receive(nil)
	trace := Start(t, "", o.command("trace --topic site/+"))
	trace.AwaitLog("tracing")
	sender := Dial(t, o.Address, Hello(codec.V311, "sender"))
	sender.Publish(codec.Publish{Topic: []byte("other"), QoS: 1, ID: 8})
	sender.Publish(codec.Publish{Topic: []byte("site/1"), QoS: 1, ID: 9})
	sender.Expect(t, codec.PUBACK)
	trace.AwaitLog("topic=site/1", "to_client sent     PUBACK id=9", "to_client sent     PUBLISH", "to_broker sent     PUBACK")
	for _, unwanted := range []string{"other", "id=8", "CONNECT"} {
		same(t, "the trace shows "+unwanted, strings.Contains(trace.Log(), unwanted), false)
	}
	same(t, "the route explains a wrong filter", strings.Contains(o.Get("/v1/trace?topic=site/*"), "write + for one level"), true)
}
