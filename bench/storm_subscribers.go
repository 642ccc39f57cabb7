package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

const (
	acksPerWrite = 8           // the most acks that a subscriber keeps back
	leaveAfter   = time.Second // when a consumer with an absence leaves
)

// prepareSubscribers connects and subscribes all who get the flood.
func (r *stormRun) prepareSubscribers(ctx context.Context, t mqtttest.T) []part {
	consumer := r.mustSubscribe(ctx, t, r.consumerHello(), consumerFilter)
	consume := r.consume
	if r.absence > 0 {
		consume = r.consumeWithAbsence
	}
	parts := []part{func() { consume(ctx, consumer) }}
	for n := 1; n <= r.otherConsumers; n++ {
		other := r.mustSubscribe(ctx, t, cleanHello(fmt.Sprint("consumer-", n)), floodPrefix+"#")
		parts = append(parts, func() { r.consumeAsOther(ctx, other, n) })
	}
	if r.laptopRate > 0 {
		laptop := r.mustSubscribe(ctx, t, cleanHello("laptop"), consumerFilter)
		parts = append(parts, func() { _ = receive(ctx, laptop, r.laptopRate, func(codec.Publish) {}) })
	}
	return parts
}

func (r *stormRun) consumerHello() codec.Connect {
	hello := cleanHello("consumer")
	hello.CleanStart = r.absence == 0
	return hello
}

func (r *stormRun) mustSubscribe(ctx context.Context, t mqtttest.T, hello codec.Connect, filter string) *mqtttest.Peer {
	p := mustConnect(ctx, t, r.addresses[0], hello)
	p.Subscribe(filter, r.subscriptionQoS())
	p.Expect(t, codec.SUBACK)
	return p
}

// subscriptionQoS is at least that of the quiet clients' messages.
func (s storm) subscriptionQoS() codec.Options { return codec.Options(max(s.qos, 1)) }

// consume is the consumer's part. It lasts until the server or the storm's end closes the connection.
func (r *stormRun) consume(ctx context.Context, p *mqtttest.Peer) {
	defer r.closed.Add(1)
	defer r.consumerClosed.Store(true)
	_ = receive(ctx, p, r.consumerRate, r.countForConsumer)
}

// consumeWithAbsence is the part of a consumer with a persistent session. It also comes back when the server closes
// the connection, as what its session holds is not lost.
func (r *stormRun) consumeWithAbsence(ctx context.Context, p *mqtttest.Peer) {
	_ = p.SetReadDeadline(r.began.Add(leaveAfter)) // the read reports a broken connection
	for p != nil {
		err := receive(ctx, p, r.consumerRate, r.countForConsumer)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			leave(p)
			time.Sleep(r.absence)
		} else {
			r.closed.Add(1)
		}
		p = r.retry(ctx, func() (*mqtttest.Peer, error) { return r.resume(ctx) })
	}
}

func leave(p *mqtttest.Peer) {
	p.Queue(codec.Header{Type: codec.DISCONNECT}.Append(nil))
	_ = p.Flush()
	_ = p.Close()
}

// resume subscribes again but does not wait for the SUBACK, as the messages of the session may come first.
func (r *stormRun) resume(ctx context.Context) (*mqtttest.Peer, error) {
	p, err := connect(ctx, r.addresses[0], r.consumerHello())
	if err != nil {
		return nil, err
	}
	p.Subscribe(consumerFilter, r.subscriptionQoS())
	return p, nil
}

func (r *stormRun) countForConsumer(m codec.Publish) {
	if string(m.Topic) == neighbourTopic {
		r.neighbour.delivered(numberOf(m.Payload), r.elapsed())
	} else {
		r.flood.delivered(numberOf(m.Payload), r.elapsed())
	}
}

// consumeAsOther is the part of the nth other consumer, which has its own range of numbers in the tally.
func (r *stormRun) consumeAsOther(ctx context.Context, p *mqtttest.Peer, n int) {
	defer r.closed.Add(1)
	first := n * r.floodSize()
	_ = receive(ctx, p, 0, func(m codec.Publish) { r.flood.delivered(first+numberOf(m.Payload), r.elapsed()) })
}

// receive takes and acknowledges messages at up to a rate a second, and returns the error that stopped it.
func receive(ctx context.Context, p *mqtttest.Peer, rate int, see func(codec.Publish)) error {
	pace := pacer{rate: rate}
	// After the close a slow subscriber could take many seconds over what it has already read.
	for count := 1; ctx.Err() == nil; count++ {
		in, err := p.Next()
		if err != nil {
			return err
		}
		m, isMessage := p.Answer(in)
		// One read can hold a thousand messages, and a real client would not keep all their acks back.
		if count%acksPerWrite == 0 {
			_ = p.Flush() // the next read reports a broken connection
		}
		if isMessage {
			see(m)
			pace.wait()
		}
	}
	return ctx.Err()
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
