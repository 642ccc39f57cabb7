// Package flights keeps the QoS 1 and 2 messages that are under way in one direction, by packet identifier and by age.
// It must not know what is sent, or what an ack is to bring about.
package flights

import (
	"iter"
	"time"
	"unsafe"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/backpressure"
)

// Identity is what is kept of a QoS 1 or 2 message besides its bytes.
type Identity struct {
	Hash     uint64
	Token    backpressure.Token // towards a subscriber: the account that it is due in
	ID       uint16
	QoS      byte // as its sender sent it
	Dup      bool
	Released bool // the sender's PUBREL has come
}

// RepeatedBy reports whether m is a resend of an unfinished message that has the same identifier.
func (first *Identity) RepeatedBy(m *Identity) bool {
	if first.QoS != m.QoS {
		return false
	}
	if m.QoS == 2 {
		return !first.Released
	}
	return m.Dup && m.Hash == first.Hash
}

// Flight is a packet identifier in use: a message that was forwarded, or answered by sluice, and is not finished.
type Flight struct {
	Identity
	Since          time.Duration // when the receiver began to owe an answer
	Size           uint32        // of its packet between sluice and the broker
	chain          int32         // the next in its bucket, or in the free list
	older, younger int32
	Credit         bool // it holds credit of the connection's window
	Booked         bool // it holds credit of the shared window
	Owed           bool // the receiver owes an answer, and the flight is in the list by age
	GotPubrec      bool // the sender has had its PUBREC
	Local          bool // sluice, not the receiver, finishes the exchange with the sender
	PassedOver     bool // the receiver has answered a younger one
	WrittenOff     bool // only a local flight outlasts that
	OwnAck         bool // the message was not sent on, and sluice's answer waits for its turn in the list by age
	Unsent         bool // its receiver never saw it
	Rejected       bool // that answer is an error
}

// AnsweredBy reports whether an ack of this type can answer the flight. Some brokers answer QoS 2 with PUBACK.
func (fl *Flight) AnsweredBy(ack codec.Type) bool {
	if fl.Local { // its receiver saw it at QoS 1 at most
		return (fl.Credit || fl.WrittenOff) && ack == codec.PUBACK
	}
	return ack == codec.PUBACK || fl.QoS == 2
}

// SentAtQoS1 reports whether the receiver has the message at QoS 1.
func (fl *Flight) SentAtQoS1() bool { return fl.Credit && (fl.QoS == 1 || fl.Local) }

// SentAtQoS2 reports whether the receiver was sent the message at QoS 2.
func (fl *Flight) SentAtQoS2() bool { return fl.QoS == 2 && !fl.Local }

// AwaitsPubcomp reports whether there is a flight whose PUBREL has gone to the receiver.
func (fl *Flight) AwaitsPubcomp() bool { return fl != nil && fl.Released && !fl.Local }

// CreditAwaitsPubrel reports whether its credit is held up by nothing but the sender's PUBREL.
func (fl *Flight) CreditAwaitsPubrel() bool { return fl.Credit && fl.GotPubrec && !fl.Released }

// Table finds a flight by identifier, and the one that has been owed longest, in constant time and
// without allocating once it has grown. Slot 0 stands for none, and closes the ring by age.
type Table struct {
	slots   []Flight
	buckets []int32
	free    int32
	count   int32
}

func (tb *Table) bucket(id uint16) *int32 { return &tb.buckets[int(id)&(len(tb.buckets)-1)] }

// Find returns the flight with an identifier, or nil.
func (tb *Table) Find(id uint16) *Flight {
	if tb.count == 0 {
		return nil
	}
	for i := *tb.bucket(id); i != 0; i = tb.slots[i].chain {
		if tb.slots[i].ID == id {
			return &tb.slots[i]
		}
	}
	return nil
}

// Add returns a new flight. Earlier pointers to flights are no longer valid.
func (tb *Table) Add(m *Identity, size uint32) *Flight {
	if tb.free == 0 {
		tb.grow()
	}
	i := tb.free
	bucket := tb.bucket(m.ID)
	fl := &tb.slots[i]
	tb.free = fl.chain
	*fl = Flight{Identity: *m, Size: size, chain: *bucket}
	*bucket = i
	tb.count++
	return fl
}

// grow doubles a table whose every slot is in use.
func (tb *Table) grow() {
	old := tb.slots
	tb.buckets = make([]int32, max(2*len(tb.buckets), 2))
	tb.slots = make([]Flight, len(tb.buckets)+1)
	copy(tb.slots, old)
	for i := len(tb.slots) - 1; i > 0; i-- {
		head := &tb.free
		if i < len(old) {
			head = tb.bucket(tb.slots[i].ID)
		}
		tb.slots[i].chain = *head
		*head = int32(i)
	}
}

// link returns the reference that leads to a flight in its bucket.
func (tb *Table) link(fl *Flight) *int32 {
	link := tb.bucket(fl.ID)
	for &tb.slots[*link] != fl {
		link = &tb.slots[*link].chain
	}
	return link
}

// Remove frees a flight's identifier.
func (tb *Table) Remove(fl *Flight) {
	tb.StopAckTimer(fl)
	link := tb.link(fl)
	i := *link
	*link = fl.chain
	fl.chain = tb.free
	tb.free = i
	fl.ID = 0
	tb.count--
}

// StartAckTimer records that the receiver owes an answer from now on.
func (tb *Table) StartAckTimer(fl *Flight, now time.Duration) {
	if fl.Owed {
		return
	}
	i := *tb.link(fl)
	ring := &tb.slots[0]
	fl.Owed = true
	fl.PassedOver = false
	fl.Since = now
	fl.older = ring.older
	fl.younger = 0
	tb.slots[ring.older].younger = i
	ring.older = i
}

// StopAckTimer records that the receiver owes no answer.
func (tb *Table) StopAckTimer(fl *Flight) {
	if fl.Owed {
		tb.slots[fl.older].younger = fl.younger
		tb.slots[fl.younger].older = fl.older
		fl.Owed = false
	}
}

// AnyOwed reports whether the receiver owes an answer to any flight.
func (tb *Table) AnyOwed() bool { return tb.count > 0 && tb.slots[0].younger != 0 }

// Oldest returns the flight that has been owed longest, or nil.
func (tb *Table) Oldest() *Flight {
	if !tb.AnyOwed() {
		return nil
	}
	return &tb.slots[tb.slots[0].younger]
}

// Younger returns the next after a flight in the order of age, or nil.
func (tb *Table) Younger(fl *Flight) *Flight {
	if fl.younger == 0 {
		return nil
	}
	return &tb.slots[fl.younger]
}

// Older returns the one before a flight in the order of age, or nil.
func (tb *Table) Older(fl *Flight) *Flight {
	if fl.older == 0 {
		return nil
	}
	return &tb.slots[fl.older]
}

// Memory is what the table costs.
func (tb *Table) Memory() int { return len(tb.slots) * int(unsafe.Sizeof(Flight{})+4) }

// Count is the number of flights.
func (tb *Table) Count() int { return int(tb.count) }

// Full reports whether the table has to grow for one more.
func (tb *Table) Full() bool { return tb.free == 0 }

// Slots yields every flight, and what is left of finished ones, which hold no credit.
func (tb *Table) Slots() iter.Seq[*Flight] {
	return func(yield func(*Flight) bool) {
		for i := 1; i < len(tb.slots); i++ {
			if !yield(&tb.slots[i]) {
				return
			}
		}
	}
}
