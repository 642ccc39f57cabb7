package test

import (
	"context"
	"fmt"
	"net"
	"os"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	. "github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// stream is a sender and a receiver of numbered messages, both with persistent sessions, which reconnect
// and resume as MQTT requires.
type stream struct {
	t            *testing.T
	qos          byte
	topic        string
	finishing    atomic.Bool
	sent         chan struct{} // closed once every message is acknowledged
	connections  atomic.Int64
	acknowledged atomic.Int64

	mu       sync.Mutex
	received []int // how often each number came
	distinct int64
	late     int // came first after a higher number
}

func newStream(t *testing.T, from, to string, qos byte) *stream {
	s := &stream{t: t, qos: qos, topic: fmt.Sprint("qos", qos), sent: make(chan struct{})}
	reader := Dial(t, to, codec.Connect{Version: codec.V311, ClientID: []byte(s.topic + "reader")})
	reader.Subscribe(s.topic, codec.Options(qos))
	reader.Expect(t, codec.SUBACK)
	var ends sync.WaitGroup
	t.Cleanup(ends.Wait)
	ends.Go(func() { s.receive(t.Context(), to, reader) })
	ends.Go(func() { s.send(t.Context(), from) })
	return s
}

func (s *stream) connect(ctx context.Context, address, role string) *Peer {
	for ; ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
		if p, err := Connect(address, codec.Connect{Version: codec.V311, ClientID: []byte(s.topic + role)}); err == nil {
			s.connections.Add(1)
			context.AfterFunc(ctx, func() { _ = p.Close() })
			return p
		}
	}
	return nil
}

func (s *stream) send(ctx context.Context, address string) {
	type flight struct {
		number   int
		received bool
	}
	var flights []flight
	id := func(f flight) uint16 { return uint16(f.number%65535 + 1) }
	send := func(p *Peer, f flight, dup bool) {
		if f.received {
			p.Ack(codec.PUBREL, id(f))
		} else {
			p.Publish(codec.Publish{Topic: []byte(s.topic), QoS: s.qos, ID: id(f), Dup: dup, Payload: []byte(strconv.Itoa(f.number))})
		}
	}
	next := 0
	for p := s.connect(ctx, address, "writer"); p != nil; p = s.connect(ctx, address, "writer") {
		for _, f := range flights {
			send(p, f, true)
		}
		for {
			// It stays near its reader, or the broker's queue would grow without bound.
			for ; len(flights) < 16 && !s.finishing.Load() && (len(flights) == 0 || int64(next)-s.arrived() < 200); next++ {
				flights = append(flights, flight{number: next})
				send(p, flights[len(flights)-1], false)
			}
			if len(flights) == 0 {
				close(s.sent)
				return
			}
			in, err := p.Next()
			if err != nil {
				break
			}
			switch i := slices.IndexFunc(flights, func(f flight) bool { return id(f) == in.ID() }); {
			case i < 0:
				s.t.Errorf("%v for identifier %d, which is not in use", in.Type, in.ID())
			case in.Type == codec.PUBREC:
				flights[i].received = true
				send(p, flights[i], false)
			default:
				flights = slices.Delete(flights, i, i+1)
				s.acknowledged.Add(1)
			}
		}
		_ = p.Close()
	}
}

func (s *stream) receive(ctx context.Context, address string, p *Peer) {
	first := p
	context.AfterFunc(ctx, func() { _ = first.Close() })
	unreleased := map[uint16]bool{}
	for ; p != nil; p = s.connect(ctx, address, "reader") {
		for in, err := p.Next(); err == nil; in, err = p.Next() {
			if m, isMessage := p.Answer(in); in.Type == codec.PUBREL {
				delete(unreleased, in.ID())
			} else if isMessage && !unreleased[m.ID] {
				unreleased[m.ID] = m.QoS == 2
				s.count(string(m.Payload))
			}
		}
		_ = p.Close()
	}
}

func (s *stream) count(payload string) {
	n, _ := strconv.Atoi(payload)
	s.mu.Lock()
	defer s.mu.Unlock()
	for len(s.received) <= n {
		s.received = append(s.received, 0)
	}
	if s.received[n]++; s.received[n] == 1 {
		if s.distinct++; n < len(s.received)-1 {
			s.late++
		}
	}
}

func (s *stream) arrived() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.distinct
}

// flow waits until more messages have crossed from end to end.
func (s *stream) flow(messages int64) {
	s.t.Helper()
	goal := s.acknowledged.Load() + messages
	Eventually(s.t, "traffic", func() bool { return s.arrived() >= goal })
}

// finish checks that every message arrives, and that none is doubled or reordered unless mayRepeat.
func (s *stream) finish(mayRepeat bool) {
	s.t.Helper()
	s.finishing.Store(true)
	await(s.t, "the last ack", s.sent)
	Eventually(s.t, "every acknowledged message", func() bool { return s.arrived() == s.acknowledged.Load() })
	s.mu.Lock()
	defer s.mu.Unlock()
	if most := slices.Max(s.received); !mayRepeat && (most > 1 || s.late > 0) {
		s.t.Errorf("QoS %d: of %d messages %d came late, and one came %d times", s.qos, len(s.received), s.late, most)
	}
}

// flood keeps a QoS 1 client's window full until the test ends, or until the returned function is called.
func flood(t *testing.T, address string, hello codec.Connect) (stop func()) {
	return floodOn(t, Dial(t, address, hello))
}

func floodOn(t *testing.T, p *Peer) (stop func()) {
	var running sync.WaitGroup
	running.Go(func() {
		for n := 0; ; n++ {
			if p.Publish(codec.Publish{Topic: []byte("flood"), QoS: 1, ID: uint16(n%65535 + 1)}); n < 24 {
				continue
			}
			if _, err := p.Next(); err != nil {
				return
			}
		}
	})
	stop = func() {
		_ = p.Close()
		running.Wait()
	}
	t.Cleanup(stop)
	return stop
}

// needDescriptors skips where a process may not open both ends of 5,000 connections.
func needDescriptors(t *testing.T) {
	for range 10_500 {
		f, err := os.Open(os.DevNull)
		if err != nil {
			Missing(t, "a limit of 11,000 open files")
		}
		defer f.Close()
	}
}

// dialCrowd gives each of n clients a connection, which is closed at the cleanup.
func dialCrowd(t *testing.T, address string, n int, f func(i int, conn net.Conn)) {
	crowd(n, func(i int) {
		conn, err := net.Dial("tcp", address)
		if err != nil {
			t.Error(err)
			return
		}
		t.Cleanup(func() { _ = conn.Close() })
		f(i, conn)
	})
}

// crowd runs f for each of n clients, some hundreds at a time.
func crowd(n int, f func(i int)) {
	var all sync.WaitGroup
	turns := make(chan struct{}, 200)
	for i := range n {
		turns <- struct{}{}
		all.Go(func() {
			defer func() { <-turns }()
			f(i)
		})
	}
	all.Wait()
}
