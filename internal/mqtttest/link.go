package mqtttest

import (
	"context"
	"math"
	"net"
	"sync"
	"time"
)

// Link is a TCP relay that can be slow, and can be cut.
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
		var directions sync.WaitGroup
		directions.Go(func() { l.forward(near, far) })
		directions.Go(func() { l.forward(far, near) })
		done := make(chan struct{})
		go func() {
			defer close(done)
			directions.Wait()
		}()
		select {
		case <-ctx.Done():
		case <-cut:
		case <-done:
		}
		_ = near.Close()
		_ = far.Close()
		<-done
	})
	return l
}

// Slow sets the delay each way, and the bytes a second of each connection. Zero is none.
func (l *Link) Slow(delay time.Duration, rate float64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.delay = delay
	l.rate = rate
}

// Cut ends every connection, and loses what is on its way.
func (l *Link) Cut() {
	l.mu.Lock()
	defer l.mu.Unlock()
	close(l.cut)
	l.cut = make(chan struct{})
}

func (l *Link) settings() (delay time.Duration, rate float64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.delay, l.rate
}

// segment is bytes on their way, and when they arrive.
type segment struct {
	data []byte
	due  time.Time
}

// forward copies one direction until its sender closes.
func (l *Link) forward(from, to net.Conn) {
	segments := make(chan segment, 1024)
	go l.readSegments(from, segments)
	var writeErr error
	for s := range segments {
		if writeErr == nil {
			time.Sleep(time.Until(s.due))
			_, writeErr = to.Write(s.data)
		}
	}
	_ = to.(*net.TCPConn).CloseWrite()
}

func (l *Link) readSegments(from net.Conn, segments chan<- segment) {
	defer close(segments)
	var busyUntil time.Time
	for {
		data := make([]byte, l.segmentSize())
		n, err := from.Read(data)
		if err != nil {
			return
		}
		delay, rate := l.settings()
		if now := time.Now(); now.After(busyUntil) {
			busyUntil = now
		}
		if rate > 0 {
			busyUntil = busyUntil.Add(time.Duration(float64(n) / rate * float64(time.Second)))
		}
		segments <- segment{data[:n], busyUntil.Add(delay)}
	}
}

// segmentSize is what a slow link sends in half a millisecond. A segment arrives whole, so a large one
// would add its own sending time to each round trip.
func (l *Link) segmentSize() int {
	_, rate := l.settings()
	if rate == 0 {
		return 1500
	}
	return int(math.Ceil(rate / 2000))
}
