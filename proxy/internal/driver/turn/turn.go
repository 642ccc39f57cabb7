// Package turn is the contract between a connection's protocol and whatever moves its bytes:
// an event loop, goroutines or a simulator. It knows neither MQTT nor sockets.
package turn

import "time"

// Side is one of a connection's two peers.
type Side uint8

// The sides.
const (
	Client Side = iota
	Broker
)

// Sides lists both sides, for a loop.
var Sides = [2]Side{Client, Broker}

// Other returns the opposite side.
func (s Side) Other() Side { return s ^ 1 }

func (s Side) String() string {
	if s == Client {
		return "client"
	}
	return "broker"
}

// End is a request to end one side's socket.
type End uint8

// The ways to end a socket, in rising order of force. A side without a socket ignores them.
const (
	// Stay leaves the socket as it is.
	Stay End = iota
	// Shut half-closes once everything is written. Events go on.
	Shut
	// Close writes what is left, half-closes and lingers, so that no reset destroys unread data.
	// The side has no more events, counts nothing as unsent, and may be given a new socket.
	Close
	// Finish is Close for a peer that has said that it will send nothing more. A driver need not linger for it.
	Finish
	// Abort is Close without the wait: one attempt is made to write, and the rest is discarded.
	Abort
)

// Turn carries one event's time in and its output out. A driver lends it for the length of a call,
// and uses the same one for many connections.
type Turn struct {
	// Now is the time since the server's epoch. It never falls for one connection.
	Now time.Duration
	// Unsent is how many bytes of earlier output each side's socket has not taken yet.
	Unsent [2]int
	// HungUp says that a side has closed, though not all that it sent has been read. A driver that can tell follows it with a Tick.
	HungUp [2]bool
	// Out is empty when an event begins. What the handler appends is written to each side, in one write.
	Out [2][]byte
	// End is Stay when an event begins, and takes effect after Out.
	End [2]End
}

// Wants is what a connection waits for between events.
type Wants struct {
	// Read says which sides to read. While it is false no Receive or EOF is owed for that side,
	// though a read that was already under way may still be delivered.
	Read [2]bool
	// Deadline is when to call Tick, or zero for never. One in the past is due at once.
	Deadline time.Duration
}

// Handler is one connection's protocol. Its methods are called one at a time and must not block.
type Handler interface {
	// Receive delivers bytes, which are valid, and may be overwritten, until it returns.
	Receive(t *Turn, from Side, data []byte)
	// EOF says that nothing more can be read from a side; err is nil after an orderly close.
	// The socket stays open until it is ended.
	EOF(t *Turn, from Side, err error)
	// WriteFailed says, once, that output for a side is being discarded. The side is still read.
	WriteFailed(t *Turn, to Side, err error)
	// Tick follows a deadline, a call of Wake, or a side's socket taking bytes that were unsent.
	// Spare calls are harmless.
	Tick(t *Turn)
	// Settle follows every event, once its output has been offered to the sockets and Unsent is
	// up to date. It adds no output.
	Settle(t *Turn) Wants
}

// AtOnce is a deadline that is due, and cannot be taken for never.
func AtOnce(now time.Duration) time.Duration { return max(now, 1) }

// Earlier returns the earlier of two deadlines, either of which may be zero for never.
func Earlier(a, b time.Duration) time.Duration {
	if a == 0 || (b != 0 && b < a) {
		return b
	}
	return a
}
