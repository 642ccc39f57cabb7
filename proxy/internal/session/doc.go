// Package session is one connection's protocol: bytes and time in, bytes and a deadline out.
// It has no socket, goroutine, lock or clock, so the same code runs under an event loop,
// under goroutines and under a simulator. What it needs from outside it asks of its Host.
//
// # Events
//
// A driver calls one method for each event (Receive, EOF, WriteFailed or Tick), writes the output that the
// session left in the turn, and then calls Settle, which says which peers to read and when to call Tick.
// No timer is ever started: each is worked out from the state (timers.go).
//
// # Parts
//
// The Session is the conductor. It owns the phase, hands each packet to the right part, and decides how the connection ends.
// Each part is a package, which imports only those below it here:
//
//	handshake    from the CONNECT to the CONNACK
//	rules        what becomes of a PUBLISH or a SUBSCRIBE
//	legacy       what an MQTT 5 client needs on a 3.x broker
//	intake       how much is read, the cutting of bytes into packets, and memory
//	flow         the messages that travel one way and their acks; there is one towards each peer, and indexed by it
//	environment  what they all have in common: the settings, the counters and the two peers
//	peer         one side, the client or the broker
//
// So bytes become packets in the intake, a message is fitted to its receiver by the rules, and its flow sends or holds it.
// The packages notice and tracing name what a session tells an operator. The packages bridge, ledger and memory hold
// the envelope and tables of topics, the records of sessions, and the pool of memory.
//
// # Phases
//
// The phase changes only in Session.enter, and only as the table in phase.go allows. An ordinary life is
//
//	awaitConnect → awaitDial → awaitConnack → open → flushing → awaitBrokerClose → closed
//
// A handshake may go back to awaitDial, directly or through awaitRedial, to try another MQTT version or to wipe
// a session. A drain puts draining and awaitClientClose between open and flushing. A delayed will puts willDelay
// after flushing. Every phase can end in closed.
//
// # When a peer goes
//
// The session enters flushing (closing.go). What the departed peer had sent is still forwarded, in order and inside the
// window. What was on its way to that peer is discarded, and was never acknowledged.
//
// So when a client vanishes, its held QoS 2 PUBLISH still goes to the broker. The broker's PUBREC reaches the
// client only if it can still be written to. Sluice never makes up a PUBREL, so the broker keeps the exchange open for
// the client to finish when it resumes its session. As no PUBREL will come on this connection, the credit returns at the
// PUBREC, and the messages behind go on.
// (With a clean session the broker discards that exchange at the close, as it would without sluice.)
//
// A held message is dropped, and counted as unflushed, in two cases: its identifier belongs to such an open
// exchange, so that the broker would take it for a copy; or the broker closes or takes nothing for its ack_timeout.
// While a limit of sluice's own holds the flush, it has no deadline. Once nothing is held, the broker gets a second to
// close, and the client's DISCONNECT is passed on if it sent one. Otherwise the broker sees a plain close, and fires the will.
package session
