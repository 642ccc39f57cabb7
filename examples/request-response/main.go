// Command request-response makes an MQTT 5 request, and answers it, over a broker that speaks only MQTT 3.1.1.
package main

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"time"

	"github.com/eclipse/paho.golang/paho"

	"github.com/mqtt-sluice/sluice/internal/mqtttest"
	"github.com/mqtt-sluice/sluice/internal/mqtttest/natstest"
)

const configuration = `
listener "mqtt" {
  address = "127.0.0.1:0"
}

upstream "legacy" {
  addresses  = [%q]
  properties = "envelope"
}
`

// client is a Paho client with one subscription.
type client struct {
	*paho.Client
	t     mqtttest.T
	inbox chan *paho.Publish
}

func connect(t mqtttest.T, address, topic string) client {
	conn, err := net.Dial("tcp", address)
	mqtttest.Check(t, err)
	c := client{paho.NewClient(paho.ClientConfig{Conn: conn}), t, make(chan *paho.Publish, 1)}
	c.AddOnPublishReceived(func(r paho.PublishReceived) (bool, error) {
		c.inbox <- r.Packet
		return true, nil
	})
	_, err = c.Connect(context.Background(), &paho.Connect{CleanStart: true, KeepAlive: 30})
	mqtttest.Check(t, err)
	t.Cleanup(func() { _ = c.Disconnect(&paho.Disconnect{}) })
	_, err = c.Subscribe(context.Background(), &paho.Subscribe{Subscriptions: []paho.SubscribeOptions{{Topic: topic, QoS: 1}}})
	mqtttest.Check(t, err)
	return c
}

func (c client) send(topic string, payload []byte, properties *paho.PublishProperties) {
	_, err := c.Publish(context.Background(), &paho.Publish{Topic: topic, QoS: 1, Payload: payload, Properties: properties})
	mqtttest.Check(c.t, err)
}

func (c client) receive() (m *paho.Publish) {
	select {
	case m = <-c.inbox:
	case <-time.After(mqtttest.Patience):
		c.t.Fatalf("no message came")
	}
	return m
}

func main() {
	mqtttest.Run(func(t mqtttest.T) {
		broker := natstest.Start(t, time.Minute)
		server := natstest.Embed(t, fmt.Sprintf(configuration, broker))
		sluice := server.Addr("mqtt").String()
		service := connect(t, sluice, "shout")
		caller := connect(t, sluice, "replies/7")

		caller.send("shout", []byte("hello"), &paho.PublishProperties{ResponseTopic: "replies/7", CorrelationData: []byte("call-1")})
		request := service.receive()
		fmt.Printf("request  %q, to be answered on %s\n", request.Payload, request.Properties.ResponseTopic)

		service.send(request.Properties.ResponseTopic, bytes.ToUpper(request.Payload), &paho.PublishProperties{CorrelationData: request.Properties.CorrelationData})
		response := caller.receive()
		fmt.Printf("response %q, for %s\n", response.Payload, response.Properties.CorrelationData)
	})
}
