package test

import (
	"bytes"
	"context"
	"flag"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	. "github.com/mqtt-sluice/sluice/internal/mqtttest"
)

var fullSize = flag.Bool("full", false, "run the tests of memory_limit with its default, and eight times the clients")

// shortOfMemory is a sluice whose clients would need several times its memory_limit, were all that they send to be held.
type shortOfMemory struct {
	*Sluice
	t     *testing.T
	limit float64
	idle  float64
}

func startShortOfMemory(t *testing.T, broker string) *shortOfMemory {
	needDescriptors(t)
	c := before(broker)
	if !*fullSize {
		c.Top = `memory_limit = "32MiB"`
	}
	s := StartSluice(t, c, binary(t, lean))
	return &shortOfMemory{Sluice: s, t: t, limit: s.Metric("sluice_memory_limit_bytes"), idle: s.Memory("VmRSS")}
}

func scaled(clients int) int {
	if *fullSize {
		return clients
	}
	return clients / 8
}

// check requires that nobody was closed, and that the process stayed near the limit.
func (s *shortOfMemory) check() {
	same(s.t, "closes", s.Metric("sluice_closes_total"), 0)
	peak := s.Memory("VmHWM")
	s.t.Logf("the process peaked at %.0f MiB, %.2f times memory_limit", peak/mib, peak/s.limit)
	if !*fullSize {
		peak -= s.idle // which does not shrink with the limit
	}
	if peak > 1.5*s.limit {
		s.t.Error("that is too much")
	}
}

// It runs alone, because it measures memory.
func TestAFleetEmptiesItsQueuesAtASlowBrokerAndNobodyIsClosed(t *testing.T) {
	devices, readings := scaled(2000), 5000
	var backlog, acks []byte
	for id := range uint16(readings) {
		backlog = (&codec.Publish{Topic: []byte("t"), QoS: 1, ID: id + 1, Payload: []byte("21.50")}).Append(backlog, codec.V311)
		acks = (&codec.Ack{Type: codec.PUBACK, ID: id + 1}).Append(acks, codec.V311)
	}
	var slow atomic.Bool
	slow.Store(true)
	s := startShortOfMemory(t, Serve(t, func(_ context.Context, conn net.Conn) {
		p, _, ok := Welcome(conn)
		for ok {
			in, err := p.Next()
			ok = err == nil
			if _, isMessage := p.Answer(in); isMessage && slow.Load() {
				time.Sleep(50 * time.Millisecond)
			}
		}
	}))
	var fleet []*Peer
	for i := range devices {
		fleet = append(fleet, Dial(t, s.Address, Hello(codec.V311, fmt.Sprint("device", i))))
	}
	var done sync.WaitGroup
	for _, p := range fleet {
		done.Go(func() { _, _ = p.Write(backlog) })
		done.Go(func() {
			if err := readAcks(p.Conn, acks); err != nil {
				t.Error(err)
			}
		})
	}
	Eventually(t, "every buffer to fill", func() bool { return s.Metric("sluice_paused_connections", "to_broker") >= float64(devices)*0.9 })
	slow.Store(false)
	done.Wait()
	s.check()
}

// readAcks requires these acks in this order, with any number of PINGRESPs between them.
func readAcks(conn net.Conn, want []byte) error {
	const pingresp = "\xd0\x00"
	buffer := make([]byte, 1024)
	for len(want) > 0 {
		_ = conn.SetReadDeadline(time.Now().Add(3 * Patience))
		n, err := conn.Read(buffer)
		if n%2 == 1 { // both kinds of packet are made of pairs of bytes
			_, err = io.ReadFull(conn, buffer[n:n+1])
			n++
		}
		if err != nil {
			return err
		}
		for got := buffer[:n]; len(got) > 0; got = got[2:] {
			switch {
			case bytes.HasPrefix(want, got[:2]):
				want = want[2:]
			case string(got[:2]) != pingresp:
				return fmt.Errorf("got %x with %d bytes of acks to come", got[:2], len(want))
			}
		}
	}
	return nil
}

// It runs alone, because it measures memory.
func TestOneLargeMessageReachesEverySubscriber(t *testing.T) {
	broker := Mosquitto(t, "log_type error").Address
	s := startShortOfMemory(t, broker)
	message := codec.Publish{Topic: []byte("firmware"), QoS: 1, ID: 1, Payload: bytes.Repeat([]byte("0123456789abcde\n"), 4*mib/16)}
	packet := message.Append(nil, codec.V311)
	var done sync.WaitGroup
	for i := range scaled(500) {
		p := Dial(t, s.Address, Hello(codec.V311, fmt.Sprint("subscriber", i)))
		p.Subscribe("firmware", 1)
		p.Expect(t, codec.SUBACK)
		done.Go(func() {
			piece := make([]byte, 64<<10)
			for want := packet; len(want) > 0; {
				_ = p.SetReadDeadline(time.Now().Add(3 * Patience))
				n, err := p.Read(piece)
				if err != nil || !bytes.HasPrefix(want, piece[:n]) {
					t.Errorf("subscriber %d lacks %d bytes: %v", i, len(want), err)
					return
				}
				want = want[n:]
			}
		})
	}
	source := Dial(t, broker, Hello(codec.V311, "source"))
	source.Publish(message)
	Check(t, source.Flush())
	done.Wait()
	s.check()
}
