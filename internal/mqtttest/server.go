package mqtttest

import (
	"cmp"
	"context"
	"math"
	"net"
	"sync"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
)

// Serve handles each connection to a new loopback port, and returns its address. At the cleanup
// every connection is closed, ctx ends and the handlers are waited for.
func Serve(t T, handle func(ctx context.Context, conn net.Conn)) string {
	t.Helper()
	port, err := net.Listen("tcp", "127.0.0.1:0")
	Check(t, err)
	ctx, stop := context.WithCancel(context.Background())
	var handlers sync.WaitGroup
	handlers.Go(func() {
		for conn, err := port.Accept(); err == nil; conn, err = port.Accept() {
			handlers.Go(func() {
				defer conn.Close()
				defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
				handle(ctx, conn)
			})
		}
	})
	t.Cleanup(func() {
		stop()
		_ = port.Close()
		handlers.Wait()
	})
	return port.Addr().String()
}

// Welcome accepts a client, whoever it is, and returns the broker's end and the client's identifier.
func Welcome(conn net.Conn) (p *Peer, clientID string, ok bool) {
	p = &Peer{Conn: conn}
	var hello codec.Connect
	if in, err := p.Next(); err != nil || hello.Decode(in.Body) != nil {
		return nil, "", false
	}
	p.Version = hello.Version
	p.Queue(new(codec.Connack).Append(nil, p.Version))
	return p, string(hello.ClientID), p.Flush() == nil
}

// Sink starts a broker that acknowledges everything and delivers nothing. see, which may be nil, is shown
// each message before its ack, and stalls that connection for as long as it takes.
func Sink(t T, see func(ctx context.Context, clientID string, m *codec.Publish)) string {
	t.Helper()
	return Serve(t, func(ctx context.Context, conn net.Conn) {
		p, clientID, ok := Welcome(conn)
		if ok && see == nil {
			p.Receive(nil)
		} else if ok {
			p.Receive(func(m *codec.Publish) { see(ctx, clientID, m) })
		}
	})
}

// Link is a cable that can be slow, and can be cut.
type Link struct {
	Address string

	mu    sync.Mutex
	delay time.Duration
	rate  float64
	cut   chan struct{}
}

// NewLink relays to an address.
func NewLink(t T, to string) *Link {
	l := &Link{cut: make(chan struct{})}
	l.Address = Serve(t, func(ctx context.Context, near net.Conn) {
		far, err := net.Dial("tcp", to)
		if err != nil {
			return
		}
		l.mu.Lock()
		cut := l.cut
		l.mu.Unlock()
		var ways sync.WaitGroup
		ways.Go(func() { l.carry(near, far) })
		ways.Go(func() { l.carry(far, near) })
		done := make(chan struct{})
		go func() {
			defer close(done)
			ways.Wait()
		}()
		select {
		case <-ctx.Done():
		case <-cut:
		case <-done:
		}
		_, _ = near.Close(), far.Close()
		<-done
	})
	return l
}

// Slow sets the delay each way, and the bytes a second of each connection. Zero is none.
func (l *Link) Slow(delay time.Duration, rate float64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.delay, l.rate = delay, rate
}

// Cut ends every connection, and loses what is on its way.
func (l *Link) Cut() {
	l.mu.Lock()
	defer l.mu.Unlock()
	close(l.cut)
	l.cut = make(chan struct{})
}

func (l *Link) carry(from, to net.Conn) {
	type parcel struct {
		data []byte
		due  time.Time
	}
	parcels := make(chan parcel, 1024)
	go func() {
		defer close(parcels)
		for busy := time.Now(); ; {
			// Bytes arrive as they are sent. Whole large parcels would add their own length to each round trip.
			l.mu.Lock()
			data := make([]byte, cmp.Or(int(math.Ceil(l.rate/2000)), 1500))
			l.mu.Unlock()
			n, err := from.Read(data)
			if err != nil {
				return
			}
			l.mu.Lock()
			if now := time.Now(); now.After(busy) {
				busy = now
			}
			if l.rate > 0 {
				busy = busy.Add(time.Duration(float64(n) / l.rate * float64(time.Second)))
			}
			due := busy.Add(l.delay)
			l.mu.Unlock()
			parcels <- parcel{data[:n], due}
		}
	}()
	var broken error
	for p := range parcels {
		if broken == nil {
			time.Sleep(time.Until(p.due))
			_, broken = to.Write(p.data)
		}
	}
	_ = to.(*net.TCPConn).CloseWrite()
}
