package proxy_test

import (
	"context"
	"fmt"
	"log"
	"net"
	"os"
	"path/filepath"
	"time"

	mqtt "github.com/eclipse/paho.mqtt.golang"
	"github.com/hashicorp/go-hclog"
	nats "github.com/nats-io/nats-server/v2/server"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/proxy"
)

// Port 0 lets the system choose a free port, which Server.Addr reports.
const configuration = `
listener "mqtt" {
  address = "127.0.0.1:0"
}

upstream "broker" {
  addresses = [%q]
}
`

const timeout = 30 * time.Second

// This example embeds sluice in a program, sends a message through it to a broker, and drains it.
func Example() {
	dir, err := os.MkdirTemp("", "sluice")
	check(err)
	defer os.RemoveAll(dir)
	brokerAddress, stopBroker := startBroker(dir)
	defer stopBroker()

	// Load the configuration. For one listener and one broker, config.Simple needs no file.
	path := filepath.Join(dir, "sluice.hcl")
	check(os.WriteFile(path, fmt.Appendf(nil, configuration, brokerAddress), 0o600))
	cfg, diagnostics := config.Load(path)
	if diagnostics.HasErrors() {
		log.Fatal(diagnostics)
	}

	// New binds the ports, and Run serves until its context ends.
	server, err := proxy.New(cfg, hclog.NewNullLogger(), "1.0.0")
	check(err)
	ctx, drain := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- server.Run(ctx) }()

	// The subscriber connects straight to the broker, and the publisher to sluice.
	subscriber := connect(brokerAddress, "subscriber")
	defer subscriber.Disconnect(250)
	messages := make(chan mqtt.Message, 1)
	await(subscriber.Subscribe("greetings", 1, func(_ mqtt.Client, m mqtt.Message) { messages <- m }))

	publisher := connect(server.Addr("mqtt").String(), "publisher")
	await(publisher.Publish("greetings", 1, false, "hello"))
	select {
	case m := <-messages:
		fmt.Printf("the broker delivered %q on %s\n", m.Payload(), m.Topic())
	case <-time.After(timeout):
		log.Fatal("no message arrived")
	}
	publisher.Disconnect(250)

	// Ending the context starts the drain. Run returns once every connection is closed.
	drain()
	check(<-done)
	fmt.Println("drained")

	// Output:
	// the broker delivered "hello" on greetings
	// drained
}

// startBroker runs NATS as an MQTT broker on loopback. Any other broker would do.
func startBroker(dir string) (address string, stop func()) {
	options := &nats.Options{
		ServerName: "broker",
		Host:       "127.0.0.1",
		Port:       nats.RANDOM_PORT,
		MQTT:       nats.MQTTOpts{Host: "127.0.0.1", Port: nats.RANDOM_PORT},
		JetStream:  true, // NATS keeps MQTT sessions there
		StoreDir:   dir,
		NoSigs:     true,
	}
	broker, err := nats.NewServer(options)
	check(err)
	broker.Start()
	if !broker.ReadyForConnections(timeout) {
		log.Fatal("the broker did not start")
	}
	// NATS has written the port that it bound into its options.
	return net.JoinHostPort(options.MQTT.Host, fmt.Sprint(options.MQTT.Port)), broker.Shutdown
}

func connect(address, clientID string) mqtt.Client {
	client := mqtt.NewClient(mqtt.NewClientOptions().AddBroker(address).SetClientID(clientID))
	await(client.Connect())
	return client
}

func await(token mqtt.Token) {
	if !token.WaitTimeout(timeout) {
		log.Fatal("the broker did not answer")
	}
	check(token.Error())
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
