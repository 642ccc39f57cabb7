// Package lag works out what a broker still owes one subscriber, and what it will never deliver.
// It has no lock, reads no clock, and knows nothing of packets, connections or who waits for whom.
//
// A Log has an entry for each message that matches the subscriber's filters and has gone to the broker. A delivery
// removes the entry with its fingerprint. What remains is judged by one rule: the broker has withheld a message
// once it has got past it. Three things show that it has:
//
//   - It delivers a later message of the same publisher, topic and QoS, which MQTT keeps in order.
//   - For a whole round, all that it delivers was sent after it had taken the message. A broker that keeps no order
//     between publishers is still delivering older messages, so its rounds prove only as much as its order allows.
//   - It has nothing to deliver, and answers a ping.
//
// The rule is applied twice. On little evidence a message is passed: it holds no publisher back any more, and a mistake costs
// only a longer queue. When the evidence has stood for three seconds the message is missed, which is told to the operator.
// A passed message that comes after all makes the rounds longer. A missed one is remembered for a minute, as a broker
// can stall for longer than any proof, and is taken off the count if it comes.
//
//	sent ──▶ due ──▶ passed ──▶ missed
//	          └────────┴──────────┴────▶ delivered
//
// Messages that do not fit in the log are only counted (unlogged.go).
package lag
