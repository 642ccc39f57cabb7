package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// load is clients that each write a batch, wait for its acks, and start again.
type load struct {
	clients   int
	batch     int // QoS 1 messages; with none the clients are idle
	qos0      int // QoS 0 messages before them
	size      int // of a payload
	mqtt5     bool
	secure    bool
	reconnect bool // a batch is a connect and a DISCONNECT instead
	delivers  bool // the broker sends the batches, and the clients acknowledge
	policy    string
	upstream  string
	admin     string
	meanwhile func(*mqtttest.Sluice) // may be nil
}

// figures are per message, or per connect.
type figures struct {
	perSecond    float64
	cpuMicros    float64
	medianMicros float64 // a batch's round trip
	kibPerClient float64
}

func (l load) version() codec.Version {
	if l.mqtt5 {
		return codec.V5
	}
	return codec.V311
}

func (l load) dial(address string, trust *tls.Config, n int) (*mqtttest.Peer, error) {
	conn, err := net.Dial("tcp", address)
	if err != nil {
		return nil, err
	}
	if l.secure {
		conn = tls.Client(conn, trust)
	}
	return mqtttest.Greet(conn, mqtttest.Hello(l.version(), fmt.Sprint("client-", n)))
}

func (l load) connect(t mqtttest.T, address string, trust *tls.Config) []*mqtttest.Peer {
	peers := make([]*mqtttest.Peer, l.clients)
	for n := range peers {
		p, err := l.dial(address, trust, n)
		mqtttest.Check(t, err)
		t.Cleanup(func() { _ = p.Close() })
		peers[n] = p
	}
	return peers
}

// startBroker starts a broker that only acknowledges. If it is to deliver, it hands over its end of each connection instead.
func (l load) startBroker(t mqtttest.T) (address string, ends <-chan *mqtttest.Peer) {
	if !l.delivers {
		return mqtttest.Sink(t, nil), nil
	}
	accepted := make(chan *mqtttest.Peer, l.clients)
	return mqtttest.Serve(t, func(ctx context.Context, conn net.Conn) {
		p, _, ok := mqtttest.Welcome(conn)
		if ok {
			accepted <- p
			<-ctx.Done()
		}
	}), accepted
}

// swapRoles has the clients acknowledge whatever they get, and returns the broker's ends to send with.
func swapRoles(t mqtttest.T, clients []*mqtttest.Peer, brokersEnds <-chan *mqtttest.Peer) (senders []*mqtttest.Peer) {
	var receivers sync.WaitGroup
	t.Cleanup(receivers.Wait)
	for _, p := range clients {
		receivers.Go(func() { p.Receive(nil) })
		t.Cleanup(func() { _ = p.Close() })
		senders = append(senders, <-brokersEnds)
	}
	return senders
}

// step returns what one client does over and over.
func (l load) step(p *mqtttest.Peer, address string, trust *tls.Config, n int) func() error {
	if l.reconnect {
		return func() error {
			p, err := l.dial(address, trust, l.clients+n)
			if err != nil {
				return err
			}
			_, _ = p.Write((&codec.Notice{Type: codec.DISCONNECT}).Append(nil, p.Version))
			_, err = io.Copy(io.Discard, p)
			return cmp.Or(p.Close(), err)
		}
	}
	var batch []byte
	m := codec.Publish{Topic: []byte("site/line/sensor"), Payload: make([]byte, cmp.Or(l.size, 64))}
	for i := range l.qos0 + l.batch {
		if i >= l.qos0 {
			m.QoS = 1
			m.ID++
		}
		batch = m.Append(batch, p.Version)
	}
	acks := make([]byte, 4*l.batch)
	return func() error {
		_, err := p.Write(batch)
		if err != nil {
			return err
		}
		_, err = io.ReadFull(p, acks)
		return err
	}
}

// play runs the load on connected clients, and measures the relay.
func (l load) play(t mqtttest.T, relay *mqtttest.Process, peers []*mqtttest.Peer, trust *tls.Config, length time.Duration) (f figures) {
	if l.batch == 0 {
		time.Sleep(length)
		return f
	}
	var (
		mu      sync.Mutex
		trips   []time.Duration
		clients sync.WaitGroup
	)
	cpuBefore := relay.CPU()
	began := time.Now()
	for n, p := range peers {
		clients.Go(func() {
			var own []time.Duration
			step := l.step(p, relay.Address, trust, n)
			for at := time.Now(); at.Sub(began) < length; at = time.Now() {
				err := step()
				if err != nil {
					t.Errorf("client %d: %v", n, err)
					return
				}
				own = append(own, time.Since(at))
			}
			mu.Lock()
			defer mu.Unlock()
			trips = append(trips, own...)
		})
	}
	clients.Wait()
	messages := float64(len(trips) * (l.batch + l.qos0))
	return figures{
		perSecond:    messages / time.Since(began).Seconds(),
		cpuMicros:    micros(relay.CPU()-cpuBefore) / messages,
		medianMicros: micros(quantile(trips, 0.5)),
	}
}

func micros(d time.Duration) float64 { return d.Seconds() * 1e6 }
