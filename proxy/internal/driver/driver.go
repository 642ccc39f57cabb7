// Package driver moves a connection's bytes and keeps its time: on an event loop for plain TCP on Linux,
// and on goroutines otherwise. It knows nothing of MQTT.
package driver

import (
	"net"
	"runtime/debug"
	"sync"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

const (
	// writeTime is how long a socket that is being closed may take nothing.
	writeTime = 5 * time.Second
	// lingerTime is how long its peer then gets to close. For a broker both start again whenever it is heard from.
	lingerTime = 2 * time.Second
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
// plainBroker promises that every connection attached to it will be bare TCP.
func (d *Driver) Serve(conn net.Conn, early []byte, plainBroker bool, h Handler) {
	if d.loops == nil || !plainBroker || !d.loops.adopt(conn, early, h) {
		d.servePair(conn, early, h)
	}
}

// Close cuts every connection that is left, and waits for their handlers to be done. No Serve may follow.
func (d *Driver) Close() {
	if d.loops != nil {
		d.loops.stop()
	}
	d.mu.Lock()
	for p := range d.pairs {
		p.enqueue(p.cut)
	}
	d.mu.Unlock()
	d.running.Wait()
}

// guarded is a handler whose calls cannot panic.
type guarded struct {
	Handler
	failed bool
}

// rescue is deferred around a handler's calls, so that a panic costs only its own connection.
func (g *guarded) rescue(t *turn.Turn) {
	value := recover()
	if value == nil {
		return
	}
	defer func() {
		_ = recover() // the handler is beyond saying goodbye
		t.End = [2]turn.End{turn.Abort, turn.Abort}
	}()
	t.Out[turn.Client], t.Out[turn.Broker] = t.Out[turn.Client][:0], t.Out[turn.Broker][:0]
	if !g.failed {
		g.failed = true
		g.Panicked(t, value, debug.Stack())
	}
}

func (g *guarded) run(t *turn.Turn, f func(*turn.Turn)) {
	defer g.rescue(t)
	f(t)
}

func (g *guarded) settle(t *turn.Turn) turn.Wants {
	defer g.rescue(t)
	t.Out[turn.Client], t.Out[turn.Broker], t.End = t.Out[turn.Client][:0], t.Out[turn.Broker][:0], [2]turn.End{}
	return g.Settle(t)
}

// room makes up a panic's answer, so that the read which follows finds the fault inside an event.
func (g *guarded) room(side turn.Side) (n int) {
	defer func() {
		if recover() != nil {
			n = 1
		}
	}()
	return g.Room(side)
}
