package main

import "time"

// storm is many senders that all write their messages for a consumer: the flood.
// Two quiet clients publish on a schedule meanwhile. The neighbour sends to the same consumer, and the
// bystander sends to itself, on a topic that the flood does not touch.
type storm struct {
	name    string
	caption string // in the chart

	senders  int
	messages int // from each sender
	size     int // of a payload, at least 4 bytes
	qos      byte
	// window is the most messages that a sender has in flight, at QoS 1 or 2. Zero is no limit.
	window int
	// senderRate is how many messages a sender writes in a second. Zero is as many as it can.
	senderRate int
	// retained, if not zero, makes the senders connect during the storm, and first subscribe to so many retained messages.
	retained int

	// consumerRate is the most messages that the consumer takes in a second. Zero is no limit.
	consumerRate int
	// absence, if not zero, gives the consumer a persistent session, and is how long it stays away after leaveAfter.
	absence time.Duration
	// otherConsumers are each due the whole flood too, but not the neighbour's messages.
	otherConsumers int
	// laptopRate, if not zero, adds a subscriber that takes so many messages a second. What becomes of it is not counted.
	laptopRate int

	// roundTrip is the time to the broker and back, for sluice and for a direct client alike.
	roundTrip time.Duration
	// replicas, if not zero, is how many sluices share the clients, as a cluster.
	replicas int

	// halvedOnRabbitMQ keeps a run short on the slowest broker.
	halvedOnRabbitMQ bool
	notAt            exclusion
}

// exclusion names a broker at which a storm would measure nothing. why ends a sentence under the table.
type exclusion struct{ broker, why string }

var storms = []storm{
	{
		name: "backlog", caption: "20 senders, 256 B at QoS 1",
		senders: 20, messages: 3000, size: 256, qos: 1, halvedOnRabbitMQ: true,
	},
	{
		name: "fleet", caption: "600 senders, 256 B at QoS 1",
		senders: 600, messages: 100, size: 256, qos: 1, halvedOnRabbitMQ: true,
	},
	{
		name: "qos0", caption: "20 senders, 256 B at QoS 0",
		senders: 20, messages: 15000, size: 256, qos: 0, halvedOnRabbitMQ: true,
	},
	{
		name: "large", caption: "20 senders, 512 KiB at QoS 1",
		senders: 20, messages: 60, size: 512 << 10, qos: 1,
	},
	{
		name: "slow", caption: "the consumer takes 2,000 messages a second",
		senders: 20, messages: 1000, size: 256, qos: 1, consumerRate: 2000,
	},
	{
		name: "reconnect", caption: "1,500 clients connect and subscribe",
		senders: 1500, messages: 2, size: 256, qos: 1, retained: 200,
	},
	{
		name: "polite", caption: "600 senders that wait for each ack",
		senders: 600, messages: 100, size: 256, qos: 1, window: 1, halvedOnRabbitMQ: true,
	},
	{
		name: "qos2", caption: "100 senders at QoS 2, 20 in flight",
		senders: 100, messages: 300, size: 256, qos: 2, window: 20,
		notAt: exclusion{nats, "whose version 2.9 lacks QoS 2"},
	},
	{
		name: "fanout", caption: "5 senders to 100 consumers",
		senders: 5, messages: 400, size: 256, qos: 1, otherConsumers: 99, halvedOnRabbitMQ: true,
	},
	{
		name: "laptop", caption: "a second subscriber takes 100 a second",
		senders: 20, messages: 3000, size: 256, qos: 1, laptopRate: 100, halvedOnRabbitMQ: true,
		notAt: exclusion{aedes, "which serves every client at the pace of its slowest subscriber"},
	},
	{
		name: "far", caption: "one bridge, 20 ms to the broker and back",
		senders: 1, messages: 10000, size: 256, qos: 1, window: 500, roundTrip: 20 * time.Millisecond,
	},
	{
		name: "deploy", caption: "the consumer is away for 5 s",
		senders: 50, messages: 160, size: 256, qos: 1, senderRate: 20, absence: 5 * time.Second,
	},
	{
		name: "replicas", caption: "60 senders through three sluices",
		senders: 60, messages: 1000, size: 256, qos: 1, replicas: 3, halvedOnRabbitMQ: true,
	},
}

// floodSize is how many messages the senders write.
func (s storm) floodSize() int { return s.senders * s.messages }

// deliveries is how many of the flood's messages the consumers are due, all together.
func (s storm) deliveries() int { return s.floodSize() * (1 + s.otherConsumers) }
