// Command bench measures sluice beside HAProxy and nginx, and before a RabbitMQ that suffers.
// It runs on Linux, on loopback. docs/performance.md has the method and the current figures.
package main

import (
	"cmp"
	"flag"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

const usage = `usage: go run ./bench [flags] COMMAND

  relay [WORKLOAD ...]   CPU, latency and memory beside HAProxy and nginx
  scale                  from 900 to 9,000 connections, and from a window of 16 to 65,535
  window                 one connection's throughput against round-trip time
  burst                  a quiet client's latency while others flood RabbitMQ

`

// bench is one run.
type bench struct {
	mqtttest.T
	sluice  string // the binary
	rounds  int
	seconds time.Duration
	charts  string // a folder
}

func main() {
	var b bench
	flag.IntVar(&b.rounds, "rounds", 3, "how many times to measure; the median is kept")
	flag.DurationVar(&b.seconds, "time", 2*time.Second, "how long a measurement of relay or scale lasts")
	flag.StringVar(&b.charts, "charts", ".", "the `folder` that window.svg and burst.svg are written to")
	flag.Usage = func() {
		fmt.Fprint(os.Stderr, usage)
		flag.PrintDefaults()
	}
	flag.Parse()
	command := map[string]func(){
		"relay": func() { b.relay(flag.Args()[1:]) }, "scale": b.scale, "window": b.window, "burst": b.burst,
	}[flag.Arg(0)]
	if command == nil || b.rounds < 1 {
		flag.Usage()
		os.Exit(2)
	}
	mqtttest.Run(func(t mqtttest.T) {
		var err error
		b.T = t
		b.sluice, err = mqtttest.Build(t.TempDir(), false)
		mqtttest.Check(t, err)
		command()
	})
}

// scope is a T with cleanups of its own.
type scope struct {
	mqtttest.T
	cleanups []func()
}

func (s *scope) Cleanup(f func()) { s.cleanups = append(s.cleanups, f) }

func (s *scope) close() {
	for _, cleanup := range slices.Backward(s.cleanups) {
		cleanup()
	}
	s.cleanups = nil
}

// within stops all that f has started before it returns.
func within[R any](b *bench, f func(t mqtttest.T) R) R {
	s := &scope{T: b.T}
	b.Cleanup(s.close) // for an interrupt
	defer s.close()
	return f(s)
}

func quantile[N cmp.Ordered](values []N, q float64) (n N) {
	if len(values) > 0 {
		n = slices.Sorted(slices.Values(values))[min(int(q*float64(len(values))), len(values)-1)]
	}
	return n
}

func median[R any](runs []R, of func(R) float64) float64 {
	values := make([]float64, len(runs))
	for i, run := range runs {
		values[i] = of(run)
	}
	return quantile(values, 0.5)
}
