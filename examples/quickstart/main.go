// Command quickstart shows what sluice does for a small device and for an alarm during a flood,
// against a real MQTT 3.1.1 broker (NATS) and with real clients (Eclipse Paho), all in this process and on loopback.
package main

import (
	_ "embed"
	"flag"
	"fmt"
	"os"
	"text/tabwriter"
	"time"

	"github.com/mqtt-sluice/sluice/internal/mqtttest"
	"github.com/mqtt-sluice/sluice/internal/mqtttest/natstest"
)

//go:embed sluice.hcl
var configuration string

// startServers starts a broker that resends after ackWait, and sluice in front of it. It returns their addresses.
func startServers(t mqtttest.T, ackWait time.Duration) (broker, sluice, admin string) {
	broker = natstest.Start(t, ackWait)
	mqtttest.Check(t, os.Setenv("BROKER", broker))
	server := natstest.Embed(t, configuration)
	return broker, server.Addr("mqtt").String(), server.AdminAddr().String()
}

func main() {
	serve := flag.Bool("serve", false, "stay up afterwards, and print the ports to try")
	flag.Parse()
	mqtttest.Run(func(t mqtttest.T) {
		table := tabwriter.NewWriter(os.Stdout, 0, 0, 3, ' ', 0)
		for _, s := range scenes {
			broker, sluice, _ := startServers(t, s.ackWait)
			direct := s.play(t, broker, "direct")
			through := s.play(t, sluice, "sluice")
			_, _ = fmt.Fprintf(table, "%s\tdirect\tthrough sluice\n  most in flight\t%d\t%d\n  duplicates\t%d\t%d\n  delivered\t%d of %d\t%d of %d\n\t\t\n", s.title,
				direct.mostInFlight, through.mostInFlight, direct.duplicates, through.duplicates, direct.delivered, s.messages, through.delivered, s.messages)
			if through.delivered < s.messages || through.duplicates > 0 || through.mostInFlight > 4 {
				t.Errorf("sluice did not keep its promise")
			}
		}
		for _, f := range floods {
			f.print(t, table)
		}
		mqtttest.Check(t, table.Flush())
		if !*serve {
			return
		}
		broker, sluice, admin := startServers(t, 30*time.Second)
		fmt.Printf("broker  %s\nsluice  %s\nstatus  http://%s/\n\nTry MQTT 5, which the broker does not speak. Ctrl-C stops.\n", broker, sluice, admin)
		fmt.Printf("  mosquitto_sub -V 5 -h 127.0.0.1 -p %[1]s -t demo -q 1\n  mosquitto_pub -V 5 -h 127.0.0.1 -p %[1]s -t demo -q 1 -m hello\n", mqtttest.Port(sluice))
		select {}
	})
}
