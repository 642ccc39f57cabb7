package session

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

// notices is a set.
type notices uint8

func (set notices) has(n Notice) bool { return set&(1<<n) != 0 }

// notify tells the host, unless it has been told before.
func (f *flow) notify(n Notice) {
	if !f.notices.has(n) {
		f.notices |= 1 << n
		f.env.host.Notice(n, f.to)
	}
}
