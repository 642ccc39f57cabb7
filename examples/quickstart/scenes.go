package main

import (
	"strconv"
	"sync/atomic"
	"time"

	paho "github.com/eclipse/paho.mqtt.golang"

	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// scene is a device that comes back to a backlog, and takes a while over each message.
type scene struct {
	title    string
	messages int
	work     time.Duration
	ackWait  time.Duration // after which the broker resends
}

var scenes = []scene{
	{"A backlog at a small device", 500, 2 * time.Millisecond, time.Hour},
	{"A broker that resends", 20, 100 * time.Millisecond, 700 * time.Millisecond},
}

type result struct{ mostInFlight, duplicates, delivered int }

func await(t mqtttest.T, token paho.Token) {
	if !token.WaitTimeout(mqtttest.Patience) {
		t.Fatalf("the broker does not answer")
	}
	mqtttest.Check(t, token.Error())
}

func connect(t mqtttest.T, address, id string, handler paho.MessageHandler) (client paho.Client) {
	options := paho.NewClientOptions().AddBroker(address).SetClientID(id).SetCleanSession(false).
		SetProtocolVersion(4).SetAutoAckDisabled(true).SetDefaultPublishHandler(handler)
	// NATS refuses a client identifier for a moment after its last connection has closed.
	mqtttest.Eventually(t, "the broker to accept "+id, func() bool {
		client = paho.NewClient(options)
		token := client.Connect()
		return token.Wait() && token.Error() == nil
	})
	return client
}

// play builds up a backlog while the device is offline, and then counts what the device receives.
func (s scene) play(t mqtttest.T, address, topic string) (r result) {
	device := connect(t, address, "device-"+topic, nil)
	await(t, device.Subscribe(topic, 1, nil))
	device.Disconnect(1000)
	time.Sleep(200 * time.Millisecond) // so that the broker knows it to be away

	sender := connect(t, address, "sender-"+topic, nil)
	for n := range s.messages {
		await(t, sender.Publish(topic, 1, false, strconv.Itoa(n)))
	}
	sender.Disconnect(1000)

	var inFlight atomic.Int64
	inbox := make(chan paho.Message, 100*s.messages)
	device = connect(t, address, "device-"+topic, func(_ paho.Client, m paho.Message) {
		inFlight.Add(1)
		inbox <- m
	})
	defer device.Disconnect(1000)
	seen := map[string]bool{}
	for r.delivered < s.messages {
		select {
		case m := <-inbox:
			time.Sleep(s.work)
			unacknowledged := int(inFlight.Add(-1)) + 1 // counting this message
			r.mostInFlight = max(r.mostInFlight, unacknowledged)
			m.Ack()
			if seen[string(m.Payload())] {
				r.duplicates++
			}
			seen[string(m.Payload())] = true
			r.delivered = len(seen)
		case <-time.After(5 * time.Second):
			return r
		}
	}
	r.duplicates += len(inbox) // it has had every message, so these are copies
	return r
}
