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
// A Session has two peers, the client and the broker, and two flows, one towards each and indexed by it. A peer cuts bytes into
// packets and knows whether its side can still be read and written. A flow is the messages that travel one way and
// the acks that come back. The same flow code serves both directions, so it speaks of a sender and a receiver.
// Until the broker accepts the client there is also a handshake. The Session itself owns the phase, hands
// packets to the right part, and decides how the connection ends.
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
// # A message
//
// A PUBLISH is fitted to its receiver (publish.go) and checked for being a retransmission (retransmit.go).
// The flow then tries to acquire what the message needs: a free packet identifier, credit in the window, room in
// the socket, its rates and, towards the broker, the shared limits. If all are there it is forwarded at once, without
// a copy. Otherwise it is held in the flow's queue, and forwarded in order when its turn comes (forward.go).
//
// A forwarded QoS 1 or 2 message is in flight until its receiver's last ack, and holds one credit of the window.
// Sluice passes acks on and does not make them up (acks.go). So a held message has not been acknowledged, and its
// sender still has it. The exceptions are messages that the receiver will never answer as the sender expects:
// those lowered to a smaller QoS, skipped or rejected. Their flights are marked local, and sluice finishes them.
//
// Its own acks keep their place among the receiver's (ownacks.go). A message that a 3.x receiver passes over is
// written off (writeoff.go), and the packets that 3.x peers get slightly wrong are passed on (sloppy.go).
//
// Towards the broker a message also holds credit of the window that all connections share. That credit is only leased
// (lease.go), and whether the message may go ahead of other connections' depends on its sender's queue (backlog.go).
// Towards a client that has backpressure, each delivery is reported to the client's lag (protection.go).
//
// # Memory
//
// A sender is read while what waits for its receiver costs less than its buffer (reading.go), and the rest of the read
// that fills it waits unparsed (unparsed.go). A large message streams: its start takes the steps above, and its tail follows
// as it arrives (stream.go), while other output for that peer is put off (midpacket.go). A sender that owes an ack is read
// on (readon.go). Where that, or a packet that cannot stream, needs more than the session's share, it queues for a loan (claim.go).
//
// # QoS 2
//
//	sender            sluice                                 receiver
//	PUBLISH  ───────▶ takes credit; the receiver owes  ───────▶
//	         ◀─────── awaits the sender's PUBREL       ◀─────── PUBREC
//	PUBREL   ───────▶ released; the receiver owes      ───────▶
//	         ◀─────── the credit returns               ◀─────── PUBCOMP
//
// The exchange departs from that picture in these cases:
//
//   - The PUBREL comes while its PUBLISH is still held. It is noted, and follows the PUBLISH out.
//   - The PUBLISH comes again before the PUBREL. It is stripped, and a PUBREC that was passed on is repeated.
//   - The PUBREL belongs to no flight, because the exchange began on an earlier connection. It is passed on, and so is its PUBCOMP.
//   - The message was lowered. Sluice sends the PUBREC once the receiver has acknowledged QoS 1, or its socket has taken
//     QoS 0, and answers the PUBREL itself.
//   - The receiver refuses it in the PUBREC. That ends the exchange. A 3.x sender cannot be told, so sluice completes it.
//   - The receiver answers with a PUBACK, as RabbitMQ does. That is passed on, and ends the exchange.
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
