package lag

import (
	"time"
	"unsafe"
)

// entry is one message that has not been delivered.
type entry struct {
	fingerprint uint64
	sentAt      time.Duration
	takenAt     time.Duration // zero until the broker has answered it
	passedAt    time.Duration // when it became passed, and then missed
	byAge       links
	inBucket    links
	serial      uint32 // zero in a free slot
	stream      uint32
	previous    int32 // the slot of the message before it in its stream, which may have been freed since
	nextStream  int32 // if it ends its stream: the entry that ends another with the same hash
	weight      uint32
	state       state
	qos         byte
	uploadTime  uint8 // in seconds: how long a slow link may need for it, where no ack says when it has arrived
	kept        bool  // the broker keeps it for a subscriber that is away
	excused     bool  // it is no loss if it never comes
	protected   bool
	hasTwin     bool // another entry has had its fingerprint, so a delivery may be either
	endsStream  bool
	overtaken   bool // a later message of its stream has come
}

// state says which of the log's lists an entry is in.
type state uint8

const (
	due state = iota
	passed
	missed
	states
)

// links are an entry's neighbours in a ring. The oldest entry's older neighbour is the youngest.
type links struct{ older, younger int32 }

// slotSize is what an entry costs, with its places in the hash tables of the lists and of the streams.
const slotSize = int(unsafe.Sizeof(entry{})) + (int(states)+1)*4

// slots holds entries by index, so that adding one allocates nothing. Slot 0 stands for none.
type slots []entry

// ringKind chooses one of the two rings that an entry is in.
type ringKind bool

const (
	byAge    ringKind = false
	inBucket ringKind = true
)

func (s slots) links(i int32, kind ringKind) *links {
	if kind == inBucket {
		return &s[i].inBucket
	}
	return &s[i].byAge
}

// join makes an entry the youngest of the ring that begins at *oldest.
func (s slots) join(oldest *int32, i int32, kind ringKind) {
	if *oldest == 0 {
		*oldest = i
		*s.links(i, kind) = links{older: i, younger: i}
		return
	}
	first := s.links(*oldest, kind)
	*s.links(i, kind) = links{older: first.older, younger: *oldest}
	s.links(first.older, kind).younger = i
	first.older = i
}

func (s slots) leave(oldest *int32, i int32, kind ringKind) {
	own := *s.links(i, kind)
	s.links(own.older, kind).younger = own.younger
	s.links(own.younger, kind).older = own.older
	switch {
	case own.younger == i:
		*oldest = 0
	case *oldest == i:
		*oldest = own.younger
	}
}

// list is the entries in one state, by age and by fingerprint.
type list struct {
	buckets []int32 // the oldest entry of each
	oldest  int32
	count   int32
}

func (l *list) bucket(fingerprint uint64) *int32 {
	return &l.buckets[fingerprint&uint64(len(l.buckets)-1)]
}

func (l *list) add(s slots, i int32) {
	s.join(&l.oldest, i, byAge)
	s.join(l.bucket(s[i].fingerprint), i, inBucket)
	l.count++
}

func (l *list) remove(s slots, i int32) {
	s.leave(&l.oldest, i, byAge)
	s.leave(l.bucket(s[i].fingerprint), i, inBucket)
	l.count--
}

// find returns the oldest entry with a fingerprint, or 0.
func (l *list) find(s slots, fingerprint uint64) int32 {
	if l.count == 0 {
		return 0
	}
	first := *l.bucket(fingerprint)
	for i := first; i != 0; {
		if s[i].fingerprint == fingerprint {
			return i
		}
		i = s[i].inBucket.younger
		if i == first {
			break
		}
	}
	return 0
}

// each calls visit for every entry, oldest first, until it returns false. visit may remove the entry that it is given.
func (l *list) each(s slots, visit func(i int32) bool) {
	i := l.oldest
	for range l.count {
		next := s[i].byAge.younger
		if !visit(i) {
			return
		}
		i = next
	}
}

func (l *list) rehash(s slots, size int) {
	l.buckets = make([]int32, size)
	l.each(s, func(i int32) bool {
		s.join(l.bucket(s[i].fingerprint), i, inBucket)
		return true
	})
}
