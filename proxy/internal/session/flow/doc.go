// Package flow is the messages that travel one way, and the acks that come back: the queue, the flights and the limits
// that a message waits for. The same code serves both directions, so it speaks of a sender and a receiver.
// It must not know the session's phase, how bytes become packets, or why a message was changed, skipped or rejected.
//
// # A message
//
// A PUBLISH is an Arrival while the rules fit it to its receiver (arrival.go), and is checked for being a retransmission (retransmit.go).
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
// written off (writeoff.go), and the acks that 3.x peers get slightly wrong are passed on (sloppy.go).
//
// Towards the broker a message also holds credit of the window that all connections share. That credit is only booked
// (booking.go), and whether the message may go ahead of other connections' depends on its sender's queue (package backlog).
// Towards a client that has subscribed, each delivery is reported to the client's account (subscriber.go).
//
// A large message streams: its start takes the steps above, and its tail follows as it arrives (stream.go),
// while the peer puts off its other output.
//
// Whatever looks at each message on some connections only is one of the flow's options (options.go).
// A flow without any passes runs of QoS 0 messages in one piece (run.go).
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
package flow
