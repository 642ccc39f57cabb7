// Package backpressure keeps an account for every subscriber of an upstream, and makes publishers wait for one that has fallen behind.
// It knows who subscribes to what, and nothing of packets. It starts no goroutine and reads no clock.
//
// A Publisher enters each message in the account of every subscriber whose filters match, and decides in which of them it is
// to hold publishers back (choice.go). A Subscriber reports each delivery. The members of a shared subscription have one account
// between them (group.go), and a persistent session keeps its account while it is away (sessions.go).
// What an account makes of all that is in package account.
//
// A message takes the lock of its own core's shard, to match its topic, and then that of each account in turn.
// The hub's lock is only for changes of subscriptions, which also take every shard's. The order is hub, shards, one account.
package backpressure
