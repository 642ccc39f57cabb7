package main

import (
	"fmt"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

const (
	linkRate     = 2000 // messages a second
	windowPeriod = 3 * time.Second
)

var roundTripsMillis = []int{5, 10, 20, 50, 100, 200}

func (b *bench) window() {
	var all []series
	fmt.Printf("%6s %14s %10s %10s %9s\n", "window", "round trip ms", "measured", "bound", "of bound")
	for _, window := range []int{1, 4, 16, 64} {
		s := series{name: fmt.Sprint("window ", window)}
		bound := func(ms float64) float64 { return min(linkRate, float64(window)*1000/ms) }
		for _, ms := range roundTripsMillis {
			p := within(b, func(t mqtttest.T) point { return b.throughput(t, window, time.Duration(ms)*time.Millisecond) })
			s.measured = append(s.measured, p)
			fmt.Printf("%6d %14.1f %10.1f %10.1f %8.0f%%\n", window, p.x, p.y, bound(p.x), 100*p.y/bound(p.x))
		}
		for ms := 5.0; ms < 220; ms *= 1.05 {
			s.bound = append(s.bound, point{ms, bound(ms)})
		}
		all = append(all, s)
	}
	if b.charts != "" {
		b.writeChart("window.svg", windowChart(all))
	}
}

// throughput returns the link's own round trip, as measured without sluice, and the rate of acks through sluice.
func (b *bench) throughput(t mqtttest.T, window int, delay time.Duration) point {
	m := codec.Publish{Topic: []byte("t"), QoS: 1, ID: 1, Payload: make([]byte, 100)}
	link := mqtttest.NewLink(t, mqtttest.Sink(t, nil))
	link.Slow(delay/2, float64(linkRate*m.Size(codec.V311)))
	var trips []time.Duration
	direct := mqtttest.Dial(t, link.Address, mqtttest.Hello(codec.V311, "direct"))
	for range 9 {
		began := time.Now()
		direct.Publish(m)
		direct.Expect(t, codec.PUBACK)
		trips = append(trips, time.Since(began))
	}

	s := b.startSluice(t, nil, load{policy: fmt.Sprintf("to_broker {\nwindow = %d\n}", window)}, "", link.Address)
	p := mqtttest.Dial(t, s.Address, mqtttest.Hello(codec.V311, "through"))
	var began time.Time
	// It times whole windows, from the first ack on, and stays 200 messages ahead of the acks.
	sent := 0
	for acks := 0; ; acks++ {
		for ; sent < acks+200; sent++ {
			m.ID = uint16(sent + 1)
			p.Publish(m)
		}
		mqtttest.Check(t, p.Flush())
		p.Expect(t, codec.PUBACK)
		if acks == 0 {
			began = time.Now()
		} else if took := time.Since(began); acks%window == 0 && took > windowPeriod {
			return point{micros(quantile(trips, 0.5)) / 1000, float64(acks) / took.Seconds()}
		}
	}
}
