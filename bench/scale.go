package main

import (
	"context"
	"fmt"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

const mib = 1 << 20

func (b *bench) scale() {
	pinned := b.pin()
	fmt.Printf("%-32s %10s %10s %12s %12s\n", "", "CPU µs", "to HAProxy", "KiB a conn.", "to HAProxy")
	row := func(title string, l load) {
		var own, theirs []figures
		for range b.rounds {
			own = append(own, b.measure(pinned, "sluice", l))
			theirs = append(theirs, b.measure(pinned, "haproxy", l))
		}
		ratio := func(m measure) float64 { return median(own, m.of) / median(theirs, m.of) }
		fmt.Printf("%-32s %10.2f %10.2f %12.1f %12.2f\n", title, median(own, cpu.of), ratio(cpu), median(own, memory.of), ratio(memory))
	}
	for _, clients := range []int{900, 9000} {
		row(fmt.Sprint(clients, " connections, 1 in flight"), load{clients: clients, batch: 1})
	}
	const wideOpen = "max_inflight = 1000000\n"
	wide := func(window, clients, batch int) load {
		return load{clients: clients, batch: batch, policy: fmt.Sprintf("to_broker {\nwindow = %d\n}", window), upstream: wideOpen + "adaptive { enabled = false }"}
	}
	for _, window := range []int{16, 65535} {
		row(fmt.Sprint("window ", window, ", 16 in flight"), wide(window, 900, 16))
	}
	row("window 65535, 65535 in flight", wide(65535, 1, 65535))
	row("16 in flight, adaptive", load{clients: 900, batch: 16, upstream: wideOpen})
	b.atRest(pinned)
	b.afterBurst(pinned)
}

func (b *bench) atRest(pinned []string) {
	fmt.Println(within(b, func(t mqtttest.T) string {
		l := load{clients: 9000}
		s := b.startSluice(t, pinned, l, "", mqtttest.Sink(t, nil))
		l.connect(t, s.Address, nil)
		time.Sleep(12 * time.Second) // past each connection's first timer
		before := s.CPU()
		time.Sleep(10 * time.Second)
		used := s.CPU() - before
		began := time.Now()
		s.Get("/")
		return fmt.Sprintf("With 9,000 idle connections: %.3f%% of a core, and the status page takes %v.", used.Seconds()*10, time.Since(began).Round(time.Millisecond))
	}))
}

func (b *bench) afterBurst(pinned []string) {
	fmt.Println(within(b, func(t mqtttest.T) string {
		stalled, resume := context.WithCancel(context.Background())
		defer resume()
		l := load{clients: 400, batch: 250, size: 1000}
		s := b.startSluice(t, pinned, l, "", mqtttest.Sink(t, func(context.Context, string, *codec.Publish) { <-stalled.Done() }))
		peers := l.connect(t, s.Address, nil)
		before := s.Memory("VmRSS")
		time.AfterFunc(2*time.Second, resume)
		l.play(t, s.Process, peers, nil, time.Second)
		time.Sleep(10 * time.Second)
		return fmt.Sprintf("100 MB at a stalled broker: %.0f MiB before, %.0f at the peak, and %.0f after 10 s.", before/mib, s.Memory("VmHWM")/mib, s.Memory("VmRSS")/mib)
	}))
}
