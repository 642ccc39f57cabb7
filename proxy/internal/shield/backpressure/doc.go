// Package backpressure keeps an account for every subscriber, and makes publishers wait for one that has fallen behind.
// It knows nothing of packets, starts no goroutine and reads no clock.
//
// A Publisher enters each message in the account of every subscriber whose filters match, and a Subscriber reports each
// delivery. What the broker still owes, and what it has withheld, is worked out by the account's log (package lag).
// The members of a shared subscription have one account between them.
//
// # Who is waited for
//
// An account has a limit on the messages that hold publishers back. A message holds from when it goes to the broker until
// the subscriber has finished it, or the broker has passed over it. Whether it holds at all is decided as it is sent (choice.go):
//
//   - For a subscriber with a backpressure block it always does, and publishers wait unless that is given up (patience.go).
//   - For any other it does if the subscriber is fast enough (pace.go). Its limit grows with the distance to the broker (distance.go).
//
// # Locks
//
// A message takes the lock of its own core's shard, to match its topic, and then that of each account in turn.
// The hub's lock is only for changes of subscriptions, which also take every shard's. The order is hub, shards, one account.
//
// An idle account is small. What it needs while messages are on their way is in its activity, which is freed soon after.
package backpressure
