package flow

import (
	"time"
	"unsafe"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/backpressure"
)

// identity is what is kept of a QoS 1 or 2 message besides its bytes.
type identity struct {
	hash     uint64
	id       uint16
	lag      backpressure.Token // which of a protected client's lags it counts for
	qos      byte               // as its sender sent it
	dup      bool
	released bool // the sender's PUBREL has come
}

// flight is a packet identifier in use: a message that was forwarded, or answered by sluice, and is not finished.
type flight struct {
	identity
	since          time.Duration // when the receiver began to owe an answer
	size           uint32        // as in its message
	chain          int32         // the next in its bucket, or in the free list
	older, younger int32
	credit         bool // it holds credit of the connection's window
	leased         bool // it holds credit of the shared window
	owed           bool // the receiver owes an answer, and the flight is in the list by age
	gotPubrec      bool // the sender has had its PUBREC
	local          bool // sluice, not the receiver, finishes the exchange with the sender
	passedOver     bool // the receiver has answered a younger one
	writtenOff     bool // only a local flight outlasts that
	ownAck         bool // the message was not sent on, and sluice's answer waits for its turn in the list by age
	rejected       bool // that answer is an error
}

// answeredBy reports whether an ack of this type can answer the flight. Some brokers answer QoS 2 with PUBACK.
func (fl *flight) answeredBy(ack codec.Type) bool {
	if fl.local { // its receiver saw it at QoS 1 at most
		return (fl.credit || fl.writtenOff) && ack == codec.PUBACK
	}
	return ack == codec.PUBACK || fl.qos == 2
}

// sentAtQoS1 reports whether the receiver has the message at QoS 1.
func (fl *flight) sentAtQoS1() bool { return fl.credit && (fl.qos == 1 || fl.local) }

// awaitsPubcomp reports whether there is a flight whose PUBREL has gone to the receiver.
func (fl *flight) awaitsPubcomp() bool { return fl != nil && fl.released && !fl.local }

func (fl *flight) creditAwaitsPubrel() bool { return fl.credit && fl.gotPubrec && !fl.released }

// flights finds a flight by identifier, and the one that has been owed longest, in constant time and
// without allocating once it has grown. Slot 0 stands for none, and closes the ring by age.
type flights struct {
	slots   []flight
	buckets []int32
	free    int32
	count   int32
}

func (fs *flights) bucket(id uint16) *int32 { return &fs.buckets[int(id)&(len(fs.buckets)-1)] }

func (fs *flights) find(id uint16) *flight {
	if fs.count == 0 {
		return nil
	}
	for i := *fs.bucket(id); i != 0; i = fs.slots[i].chain {
		if fs.slots[i].id == id {
			return &fs.slots[i]
		}
	}
	return nil
}

// add returns a new flight. Earlier pointers to flights are no longer valid.
func (fs *flights) add(m *message) *flight {
	if fs.free == 0 {
		fs.grow()
	}
	i := fs.free
	bucket := fs.bucket(m.id)
	fl := &fs.slots[i]
	fs.free = fl.chain
	*fl = flight{identity: m.identity, size: m.size, chain: *bucket}
	*bucket = i
	fs.count++
	return fl
}

// grow doubles a table whose every slot is in use.
func (fs *flights) grow() {
	old := fs.slots
	fs.buckets = make([]int32, max(2*len(fs.buckets), 2))
	fs.slots = make([]flight, len(fs.buckets)+1)
	copy(fs.slots, old)
	for i := len(fs.slots) - 1; i > 0; i-- {
		head := &fs.free
		if i < len(old) {
			head = fs.bucket(fs.slots[i].id)
		}
		fs.slots[i].chain = *head
		*head = int32(i)
	}
}

// link returns the reference that leads to a flight in its bucket.
func (fs *flights) link(fl *flight) *int32 {
	link := fs.bucket(fl.id)
	for &fs.slots[*link] != fl {
		link = &fs.slots[*link].chain
	}
	return link
}

func (fs *flights) remove(fl *flight) {
	fs.stopAckTimer(fl)
	link := fs.link(fl)
	i := *link
	*link = fl.chain
	fl.chain = fs.free
	fs.free = i
	fl.id = 0
	fs.count--
}

// startAckTimer records that the receiver owes an answer from now on.
func (fs *flights) startAckTimer(fl *flight, now time.Duration) {
	if fl.owed {
		return
	}
	i := *fs.link(fl)
	ring := &fs.slots[0]
	fl.owed = true
	fl.passedOver = false
	fl.since = now
	fl.older = ring.older
	fl.younger = 0
	fs.slots[ring.older].younger = i
	ring.older = i
}

func (fs *flights) stopAckTimer(fl *flight) {
	if fl.owed {
		fs.slots[fl.older].younger = fl.younger
		fs.slots[fl.younger].older = fl.older
		fl.owed = false
	}
}

// anyOwed reports whether the receiver owes an answer to any flight.
func (fs *flights) anyOwed() bool { return fs.count > 0 && fs.slots[0].younger != 0 }

// oldest returns the flight that has been owed longest, or nil.
func (fs *flights) oldest() *flight {
	if !fs.anyOwed() {
		return nil
	}
	return &fs.slots[fs.slots[0].younger]
}

// younger returns the next after a flight in the order of age, or nil.
func (fs *flights) younger(fl *flight) *flight {
	if fl.younger == 0 {
		return nil
	}
	return &fs.slots[fl.younger]
}

// older returns the one before a flight in the order of age, or nil.
func (fs *flights) older(fl *flight) *flight {
	if fl.older == 0 {
		return nil
	}
	return &fs.slots[fl.older]
}

func (fs *flights) memory() int { return len(fs.slots) * int(unsafe.Sizeof(flight{})+4) }
