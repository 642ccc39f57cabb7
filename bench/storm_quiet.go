package main

import (
	"context"
	"fmt"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// prepareQuietClients connects the bystander and the neighbour, which also leaves the retained messages.
func (r *stormRun) prepareQuietClients(ctx context.Context, t mqtttest.T) []part {
	bystander := r.mustSubscribe(ctx, t, cleanHello("bystander"), bystanderTopic)
	neighbour := mustConnect(ctx, t, r.addresses[len(r.addresses)-1], cleanHello("neighbour"))
	for n := range r.retained {
		neighbour.Publish(codec.Publish{Topic: fmt.Append(nil, retainedPrefix, n), QoS: 1, ID: packetID(n), Retain: true, Payload: make([]byte, r.size)})
		neighbour.Expect(t, codec.PUBACK)
	}
	return []part{
		func() { r.readQuietly(neighbour) },
		func() { r.writeQuietly(ctx, writerFor(neighbour), neighbourTopic) },
		func() { r.readQuietly(bystander) },
		func() { r.writeQuietly(ctx, writerFor(bystander), bystanderTopic) },
	}
}

// readQuietly reads until the connection ends. Only the bystander has a subscription.
func (r *stormRun) readQuietly(p *mqtttest.Peer) {
	defer r.closed.Add(1)
	p.Receive(func(m *codec.Publish) { r.bystander.delivered(numberOf(m.Payload), r.elapsed()) })
}

// writeQuietly publishes a numbered message to a topic every quietInterval, without waiting for acks.
func (r *stormRun) writeQuietly(ctx context.Context, out *mqtttest.Peer, topic string) {
	payload := make([]byte, 4)
	for n := 0; ctx.Err() == nil; n++ {
		time.Sleep(dueTime(n) - r.elapsed())
		setNumber(payload, n)
		out.Publish(codec.Publish{Topic: []byte(topic), QoS: 1, ID: packetID(n), Payload: payload})
		err := out.Flush()
		if err != nil {
			return
		}
	}
}
