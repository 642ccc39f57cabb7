// Command bench measures sluice beside HAProxy and nginx, and in front of real brokers that are flooded.
// It runs on Linux, on loopback. docs/performance.md has the method and the current figures.
package main

import (
	"cmp"
	"flag"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

const usage = `usage: go run ./bench [flags] COMMAND [flags] [ARGUMENT ...]

  relay [WORKLOAD ...]   CPU, latency and memory beside HAProxy and nginx
  scale                  from 900 to 9,000 connections, and from a window of 16 to 65,535
  window                 one connection's throughput against round-trip time
  storms                 delay, loss and memory at flooded brokers, with and without sluice
  profile                make cmd/sluice/default.pgo anew, from the workloads of relay
  report FILE ...        the table and chart of storms again, from the files that -out wrote

`

// bench is one run.
type bench struct {
	mqtttest.T
	rounds int
	length time.Duration // of one measurement
	charts string        // a folder
	binary string        // sluice's
}

func main() {
	var (
		b      bench
		chosen stormFlags
	)
	flag.IntVar(&b.rounds, "rounds", 3, "how many times to measure; the median is kept")
	flag.DurationVar(&b.length, "time", 2*time.Second, "how long a measurement of relay or scale lasts")
	flag.StringVar(&b.charts, "charts", "", "draw window.svg or storms.svg in this `folder`")
	flag.StringVar(&chosen.storms, "storms", names(storms), "the `list` of storms to play or report")
	flag.StringVar(&chosen.brokers, "brokers", names(brokers), "the `list` of brokers to play or report storms at")
	flag.StringVar(&chosen.ways, "ways", names(ways), "the `list` of ways for a storm to reach the broker")
	flag.StringVar(&chosen.out, "out", "", "save each run of storms in this JSON `file`")
	flag.Usage = func() {
		fmt.Fprint(os.Stderr, usage)
		flag.PrintDefaults()
	}
	flag.Parse()
	name := flag.Arg(0)
	if name != "" {
		_ = flag.CommandLine.Parse(flag.Args()[1:]) // the flags after the command; a mistake exits
	}
	commands := map[string]func(){
		"relay":   func() { b.relay(flag.Args()) },
		"scale":   b.scale,
		"profile": b.recordProfile,
		"window":  b.window,
		"storms":  func() { b.storms(chosen) },
		"report":  func() { b.report(chosen.cells(b.T), b.readResults(flag.Args())) },
	}
	takesArguments := name == "relay" || name == "report"
	hasStrayArguments := flag.NArg() > 0 && !takesArguments
	if commands[name] == nil || hasStrayArguments || b.rounds < 1 {
		flag.Usage()
		os.Exit(2)
	}
	mqtttest.Run(func(t mqtttest.T) {
		b.T = t
		if name != "report" {
			var err error
			b.binary, err = mqtttest.Build(t.TempDir())
			mqtttest.Check(t, err)
		}
		commands[name]()
	})
}

// scope is a T with cleanups of its own.
type scope struct {
	mqtttest.T
	mu       sync.Mutex // an interrupt closes the scope from another goroutine
	cleanups []func()
}

func (s *scope) Cleanup(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cleanups = append(s.cleanups, f)
}

// TempDir's folder goes with the scope, as a broker can leave hundreds of megabytes in it.
func (s *scope) TempDir() string {
	dir := s.T.TempDir()
	s.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func (s *scope) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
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

// quantile returns the lowest value that more than the fraction q of the values do not exceed.
func quantile[N cmp.Ordered](values []N, q float64) N {
	if len(values) == 0 {
		var zero N
		return zero
	}
	sorted := slices.Sorted(slices.Values(values))
	rank := int(q * float64(len(sorted)))
	return sorted[min(rank, len(sorted)-1)]
}

func median[R any](runs []R, of func(R) float64) float64 {
	values := make([]float64, len(runs))
	for i, run := range runs {
		values[i] = of(run)
	}
	return quantile(values, 0.5)
}
