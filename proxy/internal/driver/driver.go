// Package driver moves a connection's bytes and keeps its time: on an event loop for TCP and TLS on Linux,
// and on goroutines otherwise. It knows nothing of MQTT.
//
// The steps of an event and the rules for opening and ending sockets are in core. The two backends embed it
// and add only I/O and timers: conn and socket on an event loop, pair and stream on goroutines.
package driver

import (
	"net"
	"sync"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

// Handler is a connection, as a driver sees it.
type Handler interface {
	turn.Handler
	// Start is the first event.
	Start(t *turn.Turn, link Link)
	// Room is the most that may be read from a side now.
	Room(side turn.Side) int
	// Panicked follows a panic in an event. Both sockets are then aborted.
	Panicked(t *turn.Turn, value any, stack []byte)
	// Done is the last call, once no socket is left.
	Done()
}

// Link is how other goroutines reach a connection. No method blocks.
type Link interface {
	// Shard is a small number that connections on one event loop have in common.
	Shard() int
	// Wake asks for a Tick.
	Wake()
	// Post runs f as an event, and reports false if the connection is over and it never will.
	Post(f func(*turn.Turn)) bool
	// Attach makes conn the broker's socket and runs f as an event, or closes conn if the connection is over.
	Attach(conn net.Conn, f func(*turn.Turn))
	// Close closes every socket after the events that are queued, without lingering and without another event.
	Close()
	// ProbeClient turns on a slow TCP keepalive towards the client. Unlike the others, it may be called only during an event.
	ProbeClient()
}

// Driver runs connections.
type Driver struct {
	epoch time.Time
	loops *loops // nil where there are none

	inputs, outputs sync.Pool // buffers for the pairs

	mu      sync.Mutex
	pairs   map[*pair]struct{}
	running sync.WaitGroup
}

// New returns a driver whose turns count time from epoch. Without eventLoops it uses goroutines alone.
func New(epoch time.Time, eventLoops bool) (d *Driver, err error) {
	d = &Driver{epoch: epoch, pairs: map[*pair]struct{}{}}
	d.inputs.New = func() any { return new([busyRead]byte) }
	d.outputs.New = func() any { return new([]byte) }
	if eventLoops {
		d.loops, err = startLoops(epoch)
	}
	return d, err
}

// Serve takes over a client's connection, of which early has been read already.
// A broker's connection that is attached to it must be TCP, or a tlsconn.Conn over that.
func (d *Driver) Serve(conn net.Conn, early []byte, h Handler) {
	if d.loops != nil {
		adopted := d.loops.adopt(conn, early, h)
		if adopted {
			return
		}
	}
	d.servePair(conn, early, h)
}

// Close closes every connection that is left, and waits for their handlers to be done. No Serve may follow.
func (d *Driver) Close() {
	if d.loops != nil {
		d.loops.stop()
	}
	d.mu.Lock()
	for p := range d.pairs {
		p.enqueue(p.closeAll)
	}
	d.mu.Unlock()
	d.running.Wait()
}
