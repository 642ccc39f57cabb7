// Package mqtttest has scripted peers, and starts real brokers and sluice itself on loopback,
// for tests, examples and benchmarks. It is never part of the binary.
package mqtttest

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// Patience is how long anything that is sure to happen is waited for.
const Patience = 40 * time.Second

// T is the part of testing.TB that this package needs.
type T interface {
	Helper()
	Fatalf(format string, args ...any)
	Errorf(format string, args ...any)
	Skipf(format string, args ...any)
	Logf(format string, args ...any)
	Failed() bool
	Cleanup(func())
	TempDir() string
}

// Check fails for an error.
func Check(t T, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

// Eventually waits for a condition outside this process, of which there is no event.
func Eventually(t T, what string, holds func() bool) {
	t.Helper()
	waitFor(t, what, Patience, holds)
}

// Becomes waits until what read returns is printed as want is. Sluice updates its figures and its pages
// after a client has seen the cause, so one reading may come too early.
func Becomes[V any](t T, what string, read func() V, want V) {
	t.Helper()
	wanted := fmt.Sprintf("%+v", want)
	var got string
	isWanted := func() bool {
		got = fmt.Sprintf("%+v", read())
		return got == wanted
	}
	if !poll(Patience, isWanted) {
		t.Fatalf("%s: still %.600s after %v, want %.600s", what, got, Patience, wanted)
	}
}

func waitFor(t T, what string, limit time.Duration, holds func() bool) {
	t.Helper()
	if !poll(limit, holds) {
		t.Fatalf("still waiting for %s after %v", what, limit)
	}
}

// poll reports whether a condition came to hold within a limit.
func poll(limit time.Duration, holds func() bool) bool {
	end := time.Now().Add(limit)
	for !holds() {
		if time.Now().After(end) {
			return false
		}
		time.Sleep(10 * time.Millisecond)
	}
	return true
}

// Ports come from below the range that the system gives to outgoing connections, which could take one before its server does.
var nextPort = func() *atomic.Uint32 {
	n := new(atomic.Uint32)
	n.Store(rand.Uint32N(20000))
	return n
}()

// FreeAddress returns a loopback address on which nothing listens.
func FreeAddress() string {
	for {
		address := fmt.Sprintf("127.0.0.1:%d", 11000+nextPort.Add(1)%20000)
		if canListen(address) {
			return address
		}
	}
}

func canListen(address string) bool {
	// A process that another test forks at this moment would keep the port open until its exec.
	// Outside Linux the net package may take this lock itself.
	if runtime.GOOS == "linux" {
		syscall.ForkLock.RLock()
		defer syscall.ForkLock.RUnlock()
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return false
	}
	_ = listener.Close()
	return true
}

// Port returns an address's port.
func Port(address string) string {
	_, port, _ := net.SplitHostPort(address)
	return port
}

// script is a T outside go test.
type script struct {
	failed   atomic.Bool
	mu       sync.Mutex
	cleanups []func()
}

// Run gives a command a T, and cleans up after it. If it fails or is interrupted, the process exits.
func Run(f func(t T)) {
	s := new(script)
	done := make(chan struct{})
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	go func() {
		defer close(done)
		f(s)
	}()
	select {
	case <-done:
	case <-ctx.Done():
	}
	s.mu.Lock()
	cleanups := s.cleanups
	s.mu.Unlock()
	for _, cleanup := range slices.Backward(cleanups) {
		cleanup()
	}
	if s.Failed() {
		os.Exit(1)
	}
	if ctx.Err() != nil {
		os.Exit(0)
	}
}

func (*script) Helper()        {}
func (s *script) Failed() bool { return s.failed.Load() }

func (*script) Logf(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }

func (s *script) Errorf(format string, args ...any) {
	s.Logf(format, args...)
	s.failed.Store(true)
}

func (s *script) Fatalf(format string, args ...any) {
	s.Errorf(format, args...)
	runtime.Goexit()
}

func (s *script) Skipf(format string, args ...any) { s.Fatalf(format, args...) }

func (s *script) Cleanup(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cleanups = append(s.cleanups, f)
}

func (s *script) TempDir() string {
	dir, err := os.MkdirTemp("", "sluice")
	Check(s, err)
	s.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}
