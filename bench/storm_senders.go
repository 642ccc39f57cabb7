package main

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// writeSize is about how many bytes a sender writes at a time, if it has no reason to wait.
const writeSize = 16 << 10

// prepareSenders connects the senders, unless their connects are part of the storm.
func (r *stormRun) prepareSenders(ctx context.Context, t mqtttest.T) []part {
	var parts []part
	for n := range r.senders {
		if r.retained > 0 {
			parts = append(parts, func() { r.reconnectAndSend(ctx, n) })
		} else {
			p := mustConnect(ctx, t, r.senderAddress(n), senderHello(n))
			parts = append(parts, func() { r.send(ctx, p, n) })
		}
	}
	return parts
}

func (r *stormRun) senderAddress(sender int) string { return r.addresses[sender%len(r.addresses)] }

func senderHello(sender int) codec.Connect { return cleanHello(fmt.Sprint("sender-", sender)) }

// reconnectAndSend tries until the sender is let in and subscribed, and then sends its messages.
func (r *stormRun) reconnectAndSend(ctx context.Context, sender int) {
	p := r.retry(ctx, func() (*mqtttest.Peer, error) { return r.connectAndSubscribe(ctx, sender) })
	if p != nil {
		r.send(ctx, p, sender)
	}
}

func (r *stormRun) connectAndSubscribe(ctx context.Context, sender int) (*mqtttest.Peer, error) {
	p, err := connect(ctx, r.senderAddress(sender), senderHello(sender))
	if err != nil {
		return nil, err
	}
	p.Subscribe(retainedPrefix+"#", 0)
	for {
		in, err := p.Next()
		if err != nil {
			_ = p.Close()
			return nil, err
		}
		if in.Type == codec.SUBACK {
			return p, nil
		}
	}
}

// flights has an element for each message that a sender has in flight. Its capacity is the window.
type flights chan struct{}

func (f flights) isFull() bool { return len(f) == cap(f) }

// begin waits for room in the window, or for ctx to end.
func (f flights) begin(ctx context.Context) error {
	select {
	case f <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// end does not wait, so that an ack for nothing cannot stop the reader.
func (f flights) end() {
	select {
	case <-f:
	default:
	}
}

// send writes one sender's part of the flood, and reads until the connection ends.
func (r *stormRun) send(ctx context.Context, p *mqtttest.Peer, sender int) {
	defer r.closed.Add(1)
	inFlight := make(flights, cmp.Or(r.window, r.messages))
	r.clients.Go(func() { r.writeFlood(ctx, writerFor(p), sender, inFlight) })
	acks := r.messages
	if r.qos == 0 {
		acks = 1 // the marker's
	}
	for range acks {
		err := awaitLastAck(p)
		if err != nil {
			break
		}
		inFlight.end()
		r.flood.acknowledged(r.elapsed())
	}
	r.finished.Add(1)
	p.Receive(nil)
}

// awaitLastAck reads until a message's flight ends. A PUBACK counts at QoS 2 too, as that is RabbitMQ's answer.
func awaitLastAck(p *mqtttest.Peer) error {
	for {
		in, err := p.Next()
		if err != nil {
			return err
		}
		switch in.Type {
		case codec.PUBREC:
			p.Ack(codec.PUBREL, in.ID())
		case codec.PUBACK, codec.PUBCOMP:
			return nil
		}
	}
}

// writeFlood leaves it to the sender's reader to notice a broken connection.
func (r *stormRun) writeFlood(ctx context.Context, out *mqtttest.Peer, sender int, inFlight flights) {
	m := codec.Publish{Topic: fmt.Append(nil, floodPrefix, sender), QoS: r.qos, Payload: make([]byte, r.size)}
	perWrite := r.messagesPerWrite()
	for n := range r.messages {
		if r.senderRate > 0 {
			time.Sleep(r.sendingTime(sender, n) - r.elapsed())
		}
		err := inFlight.begin(ctx)
		if err != nil {
			return
		}
		m.ID = packetID(n)
		setNumber(m.Payload, sender*r.messages+n)
		out.Publish(m)
		if (n+1)%perWrite == 0 || inFlight.isFull() {
			err = out.Flush()
		}
		if err != nil {
			return
		}
	}
	if r.qos == 0 {
		// QoS 0 has no acks. The ack of one last message shows that the broker has read all before it.
		out.Publish(codec.Publish{Topic: []byte(markerTopic), QoS: 1, ID: 1})
	}
	_ = out.Flush()
}

func (s storm) messagesPerWrite() int {
	if s.senderRate > 0 {
		return 1
	}
	return max(writeSize/s.size, 1)
}

// sendingTime is when a sender with a rate writes its nth message. The senders take turns, so that the load is even.
func (s storm) sendingTime(sender, n int) time.Duration {
	turn := n*s.senders + sender
	return time.Duration(turn) * time.Second / time.Duration(s.senders*s.senderRate)
}
