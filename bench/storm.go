package main

import (
	"context"
	"encoding/binary"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// storm is many senders that all write their messages for one consumer as fast as they can: the flood.
// Two quiet clients publish on a schedule meanwhile. The neighbour sends to the same consumer, and the
// bystander sends to itself, on a topic that the flood does not touch.
type storm struct {
	name     string
	senders  int
	messages int // from each sender
	size     int // of a payload, at least 4 bytes
	qos      byte
	// consumerRate is the most messages that the consumer takes in a second. Zero is no limit.
	consumerRate int
	// retained, if not zero, makes the senders connect during the storm, and first subscribe to so many retained messages.
	retained int
	// halvedOnRabbitMQ keeps a run short on the slowest broker.
	halvedOnRabbitMQ bool
}

var storms = []storm{
	{name: "backlog", senders: 20, messages: 3000, size: 256, qos: 1, halvedOnRabbitMQ: true},
	{name: "fleet", senders: 600, messages: 100, size: 256, qos: 1, halvedOnRabbitMQ: true},
	{name: "qos0", senders: 20, messages: 15000, size: 256, qos: 0, halvedOnRabbitMQ: true},
	{name: "large", senders: 20, messages: 60, size: 512 << 10, qos: 1},
	{name: "slow", senders: 20, messages: 1000, size: 256, qos: 1, consumerRate: 2000},
	{name: "reconnect", senders: 1500, messages: 2, size: 256, qos: 1, retained: 200},
}

const (
	consumerFilter = "site/#"
	floodPrefix    = "site/flood/"
	neighbourTopic = "site/neighbour"
	bystanderTopic = "bystander"
	retainedPrefix = "settings/"
	markerTopic    = "marker" // nobody subscribes to it

	stormLimit     = 2 * time.Minute
	reconnectPause = time.Second
	writeSize      = 16 << 10 // a sender writes about so many bytes at a time
	acksPerWrite   = 8        // the most acks that a subscriber keeps back
)

// outcome is what the clients of a storm saw.
type outcome struct {
	Messages  int          `json:"messages"` // in the flood
	Lost      int          `json:"lost"`     // of those, never delivered
	Neighbour quietOutcome `json:"neighbour"`
	Bystander quietOutcome `json:"bystander"`
	Seconds   float64      `json:"seconds"` // until the flood's last delivery or ack
	Refused   int          `json:"refused"` // connects that failed and were tried again
	Closed    int          `json:"closed"`  // connections that the server ended
	// TimedOut says that the storm was stopped at stormLimit. What was still on its way then counts as lost.
	TimedOut bool `json:"timed_out"`
}

// stormRun is a storm that is being played at an address.
type stormRun struct {
	storm
	address string
	began   time.Time
	clients sync.WaitGroup

	flood          *floodTally
	neighbour      quietTally
	bystander      quietTally
	finished       atomic.Int64 // senders that have every ack, or whose connection ended
	refused        atomic.Int64
	closed         atomic.Int64
	consumerClosed atomic.Bool
}

// play runs the storm until its outcome is certain.
func (s storm) play(t mqtttest.T, address string) outcome {
	r := &stormRun{storm: s, address: address, flood: newFloodTally(s.senders * s.messages)}
	defer r.clients.Wait()
	ctx, stop := context.WithCancel(context.Background())
	defer stop()

	connect := func(clientID string) *mqtttest.Peer {
		p, err := r.connect(ctx, clientID)
		mqtttest.Check(t, err)
		return p
	}
	consumer := connect("consumer")
	consumer.Subscribe(consumerFilter, 1)
	consumer.Expect(t, codec.SUBACK)
	bystander := connect("bystander")
	bystander.Subscribe(bystanderTopic, 1)
	bystander.Expect(t, codec.SUBACK)
	neighbour := connect("neighbour")
	for n := range s.retained {
		neighbour.Publish(codec.Publish{Topic: fmt.Append(nil, retainedPrefix, n), QoS: 1, ID: packetID(n), Retain: true, Payload: make([]byte, s.size)})
		neighbour.Expect(t, codec.PUBACK)
	}
	var senders []*mqtttest.Peer
	if s.retained == 0 {
		for n := range s.senders {
			senders = append(senders, connect(senderID(n)))
		}
	}

	r.began = time.Now()
	r.clients.Go(func() { r.consume(consumer) })
	r.startQuietClient(ctx, neighbour, neighbourTopic)
	r.startQuietClient(ctx, bystander, bystanderTopic)
	for n := range s.senders {
		if s.retained == 0 {
			r.clients.Go(func() { r.send(senders[n], n) })
		} else {
			r.clients.Go(func() { r.reconnectAndSend(ctx, n) })
		}
	}
	for !r.isOver() && r.elapsed() < stormLimit {
		time.Sleep(quietInterval)
	}
	return r.outcome()
}

func (r *stormRun) elapsed() time.Duration { return time.Since(r.began) }

// isOver reports whether every message has been delivered or is known to be lost.
func (r *stormRun) isOver() bool {
	if int(r.finished.Load()) < r.senders {
		return false
	}
	missing, end := r.flood.state()
	// The neighbour's messages take the flood's way to the consumer, so a late one shows that this way is empty.
	floodSettled := missing == 0 || r.neighbour.provesLoss(end)
	consumerSettled := r.consumerClosed.Load() || (floodSettled && r.neighbour.isSettled(end))
	return consumerSettled && r.bystander.isSettled(end)
}

func (r *stormRun) outcome() outcome {
	missing, end := r.flood.state()
	return outcome{
		Messages:  r.senders * r.messages,
		Lost:      missing,
		Neighbour: r.neighbour.outcome(end),
		Bystander: r.bystander.outcome(end),
		Seconds:   end.Seconds(),
		Refused:   int(r.refused.Load()),
		Closed:    int(r.closed.Load()),
		TimedOut:  r.elapsed() >= stormLimit,
	}
}

// connect returns an accepted client, whose connection is closed when ctx ends.
func (r *stormRun) connect(ctx context.Context, clientID string) (*mqtttest.Peer, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", r.address)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	return mqtttest.Greet(conn, mqtttest.Hello(codec.V311, clientID))
}

// consume takes and acknowledges messages until the connection ends.
func (r *stormRun) consume(p *mqtttest.Peer) {
	defer r.closed.Add(1)
	defer r.consumerClosed.Store(true)
	pace := pacer{rate: r.consumerRate}
	for count := 1; ; count++ {
		in, err := p.Next()
		if err != nil {
			return
		}
		m, isMessage := p.Answer(in)
		if !isMessage {
			continue
		}
		if string(m.Topic) == neighbourTopic {
			r.neighbour.delivered(numberOf(m.Payload), r.elapsed())
		} else {
			r.flood.delivered(numberOf(m.Payload), r.elapsed())
		}
		// One read can hold a thousand messages, and a real client would not keep all their acks back.
		if count%acksPerWrite == 0 {
			_ = p.Flush() // the next read reports a broken connection
		}
		pace.wait()
	}
}

// pacer keeps a loop to a rate a second. Zero is no limit.
type pacer struct {
	rate int
	next time.Time
}

func (p *pacer) wait() {
	if p.rate == 0 {
		return
	}
	// It makes up for a sleep that took too long, but not for time in which there was nothing to do.
	if earliest := time.Now().Add(-10 * time.Millisecond); p.next.Before(earliest) {
		p.next = earliest
	}
	p.next = p.next.Add(time.Second / time.Duration(p.rate))
	time.Sleep(time.Until(p.next))
}

// startQuietClient publishes a numbered message to a topic every quietInterval, without waiting for acks.
func (r *stormRun) startQuietClient(ctx context.Context, p *mqtttest.Peer, topic string) {
	r.clients.Go(func() {
		defer r.closed.Add(1)
		// Only the bystander has a subscription.
		p.Receive(func(m *codec.Publish) { r.bystander.delivered(numberOf(m.Payload), r.elapsed()) })
	})
	r.clients.Go(func() {
		out := writerFor(p)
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
	})
}

// reconnectAndSend tries until the sender is let in and subscribed, and then sends its messages.
func (r *stormRun) reconnectAndSend(ctx context.Context, sender int) {
	for ctx.Err() == nil {
		p, err := r.connectAndSubscribe(ctx, sender)
		if err == nil {
			r.send(p, sender)
			return
		}
		r.refused.Add(1)
		time.Sleep(reconnectPause)
	}
}

func (r *stormRun) connectAndSubscribe(ctx context.Context, sender int) (*mqtttest.Peer, error) {
	p, err := r.connect(ctx, senderID(sender))
	if err != nil {
		return nil, err
	}
	p.Subscribe(retainedPrefix+"#", 0)
	err = skipUntil(p, codec.SUBACK)
	if err != nil {
		_ = p.Close()
		return nil, err
	}
	return p, nil
}

// send writes one sender's part of the flood, and reads until the connection ends.
func (r *stormRun) send(p *mqtttest.Peer, sender int) {
	defer r.closed.Add(1)
	r.clients.Go(func() { r.writeFlood(writerFor(p), sender) })
	acks := r.messages
	if r.qos == 0 {
		acks = 1 // the marker's
	}
	for range acks {
		err := skipUntil(p, codec.PUBACK)
		if err != nil {
			break
		}
		r.flood.acknowledged(r.elapsed())
	}
	r.finished.Add(1)
	p.Receive(nil)
}

// writeFlood leaves it to the sender's reader to notice a broken connection.
func (r *stormRun) writeFlood(out *mqtttest.Peer, sender int) {
	m := codec.Publish{Topic: fmt.Append(nil, floodPrefix, sender), QoS: r.qos, Payload: make([]byte, r.size)}
	perWrite := max(writeSize/r.size, 1)
	for n := range r.messages {
		m.ID = packetID(n)
		setNumber(m.Payload, sender*r.messages+n)
		out.Publish(m)
		if (n+1)%perWrite == 0 {
			err := out.Flush()
			if err != nil {
				return
			}
		}
	}
	if r.qos == 0 {
		// QoS 0 has no acks. The ack of one last message shows that the broker has read all before it.
		out.Publish(codec.Publish{Topic: []byte(markerTopic), QoS: 1, ID: 1})
	}
	_ = out.Flush()
}

// writerFor returns a second Peer on a connection, so that one goroutine can write while another reads.
func writerFor(p *mqtttest.Peer) *mqtttest.Peer {
	return &mqtttest.Peer{Conn: p.Conn, Version: p.Version}
}

// skipUntil reads up to and including the next packet of a type.
func skipUntil(p *mqtttest.Peer, kind codec.Type) error {
	for {
		in, err := p.Next()
		if err != nil || in.Type == kind {
			return err
		}
	}
}

func senderID(n int) string { return fmt.Sprint("sender-", n) }

func packetID(n int) uint16 { return uint16(n%65535 + 1) }

// A payload starts with its message's number.
func setNumber(payload []byte, n int) { binary.BigEndian.PutUint32(payload, uint32(n)) }
func numberOf(payload []byte) int     { return int(binary.BigEndian.Uint32(payload)) }
