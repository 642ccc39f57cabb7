// Package account is one subscriber's account: how far behind it is, what it has missed, and whether publishers wait for it.
// It knows nothing of topics, filters or packets, starts no goroutine and reads no clock.
//
// Publishers enter messages (entry.go), and wait in the account's line when it is full (place.go). Each of the subscriber's connections
// has a Part, through which it claims deliveries and settles what it has finished (part.go). What the broker still owes, and what
// it has withheld, is worked out by a log (package lag), for which the broker is sometimes pinged (probe.go).
//
// An account has a limit on the messages that hold publishers back. Such a message holds from when it goes to the broker until
// the subscriber has finished it, or the broker has passed over it.
//
//   - With a backpressure block, publishers wait at that limit unless the subscriber is given up (patience.go).
//   - Without one, they wait only if it is fast enough (pace.go). The limit then grows with the distance to the broker (distance.go).
//
// Each exported method takes the account's lock, and no other. The unexported ones run under it.
// An idle account is small. What it needs while messages are on their way is in its activity, which is freed soon after.
package account
