package main

import (
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

const (
	flooders   = 20
	backlog    = 5000
	quietPause = 20 * time.Millisecond
	burstLimit = 5 * time.Minute
)

var burstWays = []struct {
	name, upstream string
}{
	{"direct", ""},
	{"sluice, defaults", ""},
	{"sluice, adaptive", "adaptive {\ntarget_latency = \"30ms\"\nmin_inflight = 16\n}"},
}

type burstResult struct {
	latencies []point // seconds into the burst, and milliseconds
	lastAck   float64 // seconds
	seconds   float64
	peakMiB   float64
}

func (r burstResult) latency(q float64) float64 {
	var all []float64
	for _, p := range r.latencies {
		all = append(all, p.y)
	}
	return quantile(all, q)
}

func (b *bench) burst() {
	runs := make([][]burstResult, len(burstWays))
	for range b.rounds {
		for i, way := range burstWays {
			r := within(b, func(t mqtttest.T) burstResult {
				broker := mqtttest.RabbitMQ(t)
				address := broker.Address
				if i > 0 {
					address = b.startSluice(t, nil, load{upstream: way.upstream}, "", address).Address
				}
				r := playBurst(t, broker.Address, address)
				r.peakMiB = broker.Memory("VmHWM") / mib
				return r
			})
			b.Logf("%s: 99th percentile %.0f ms, last ack at %.1f s, last delivery at %.1f s, %.0f MiB", way.name, r.latency(0.99), r.lastAck, r.seconds, r.peakMiB)
			runs[i] = append(runs[i], r)
		}
	}
	c := chart{title: "A quiet client's latency while 20 others send 100,000 messages to RabbitMQ", x: "seconds into the burst", y: "ms from when a message was due"}
	fmt.Printf("%-17s %10s %10s %11s %16s %11s\n", "", "median ms", "99th ms", "last ack s", "last delivery s", "broker MiB")
	p99 := func(r burstResult) float64 { return r.latency(0.99) }
	for i, way := range burstWays {
		fmt.Printf("%-17s %10.0f %10.0f %11.1f %16.1f %11.0f\n", way.name, median(runs[i], func(r burstResult) float64 { return r.latency(0.5) }), median(runs[i], p99),
			median(runs[i], func(r burstResult) float64 { return r.lastAck }), median(runs[i], func(r burstResult) float64 { return r.seconds }),
			median(runs[i], func(r burstResult) float64 { return r.peakMiB }))
		for _, r := range runs[i] {
			if p99(r) == median(runs[i], p99) && len(c.series) == i {
				c.series = append(c.series, series{name: way.name, colour: i, points: r.latencies})
			}
		}
	}
	fmt.Println("Every message was acknowledged.")
	b.draw("burst.svg", c)
}

// playBurst floods an address. A subscriber at the broker itself takes every message, and the burst
// has finished when it has them all and each is acknowledged.
func playBurst(t mqtttest.T, broker, address string) (r burstResult) {
	dial := func(address, id string) *mqtttest.Peer {
		p := mqtttest.Dial(t, address, mqtttest.Hello(codec.V311, id))
		mqtttest.Check(t, p.SetDeadline(time.Now().Add(burstLimit)))
		return p
	}
	reader, quiet := dial(broker, "reader"), dial(address, "quiet")
	reader.Subscribe("site/#", 1)
	reader.Expect(t, codec.SUBACK)
	var (
		senders     []*mqtttest.Peer
		acks, burst sync.WaitGroup
	)
	for n := range flooders {
		p := dial(address, fmt.Sprint("flood-", n))
		for id := range uint16(backlog) {
			p.Publish(codec.Publish{Topic: fmt.Append(nil, "site/", n), QoS: 1, ID: id + 1, Payload: make([]byte, 256)})
		}
		senders = append(senders, p)
	}

	began, finished := time.Now(), make(chan struct{})
	for _, p := range senders {
		burst.Go(func() { _ = p.Flush() }) // a failure shows as missing acks
		acks.Go(func() {
			if _, err := io.ReadFull(p.Conn, make([]byte, 4*backlog)); err != nil {
				t.Errorf("acks are missing: %v", err)
			}
		})
	}
	burst.Add(1)
	var reading sync.WaitGroup
	defer reading.Wait()
	defer reader.Close()
	reading.Go(func() {
		missing := flooders * backlog
		reader.Receive(func(m *codec.Publish) {
			if len(m.Payload) > 0 { // not the quiet client's
				if missing--; missing == 0 {
					burst.Done()
				}
			}
		})
		if missing > 0 {
			t.Errorf("the subscriber lacks %d messages", missing)
			burst.Done()
		}
	})
	go func() {
		defer close(finished)
		acks.Wait()
		r.lastAck = time.Since(began).Seconds()
		burst.Wait()
		r.seconds = time.Since(began).Seconds()
	}()
	r.latencies = timeQuietClient(t, quiet, began, finished)
	return r
}

// timeQuietClient publishes on a fixed schedule, and times each ack from when its message was due.
func timeQuietClient(t mqtttest.T, p *mqtttest.Peer, began time.Time, finished <-chan struct{}) (latencies []point) {
	sent := make(chan struct{}, burstLimit/quietPause)
	due := func(id uint16) time.Time { return began.Add(time.Duration(id) * quietPause) }
	go func() {
		defer close(sent)
		for id := uint16(1); ; id++ {
			select {
			case <-finished:
				return
			case <-time.After(time.Until(due(id))):
			}
			_, _ = p.Write((&codec.Publish{Topic: []byte("site/quiet"), QoS: 1, ID: id}).Append(nil, p.Version))
			sent <- struct{}{}
		}
	}()
	for range sent {
		ack, err := p.Next()
		mqtttest.Check(t, err)
		latencies = append(latencies, point{due(ack.ID()).Sub(began).Seconds(), micros(time.Since(due(ack.ID()))) / 1000})
	}
	return latencies
}
