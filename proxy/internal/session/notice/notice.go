// Package notice names the things about a connection that an operator should hear of, though they do not end it.
// It must not know when they happen or how they are logged.
package notice

// Notice is something about one direction of a connection that an operator should hear of, once.
type Notice uint8

// The notices.
const (
	// WindowFull says that the window has been full for ten seconds.
	WindowFull Notice = iota
	// WrittenOff says that a message was written off.
	WrittenOff
	// ReadOnEnded says that an answer lies behind more messages than may be held.
	ReadOnEnded
	// MemoryAwaited says that the sender has to queue for memory.
	MemoryAwaited
	// SlowFlush says that messages are still held ten seconds after their client has gone.
	SlowFlush
	// ResendStripped says that a message which was sent again was not passed on.
	ResendStripped
	// Overtook says that a SUBSCRIBE or an UNSUBSCRIBE went ahead of held messages.
	Overtook
)

// Set is a set of notices.
type Set uint8

// Has reports whether n is in the set.
func (s Set) Has(n Notice) bool { return s&(1<<n) != 0 }

// Add puts n in the set.
func (s *Set) Add(n Notice) { *s |= 1 << n }
