package credit

// maxLiveLead is how many turns live traffic may be ahead of the backlogs that wait.
// Up to that it goes first. Beyond it the two alternate, which gives the backlogs half.
const maxLiveLead = 8

// Waiter is one connection's place in a Line. The lock of the line's owner guards it.
type Waiter struct {
	// Wake is called when the waiter has been granted something. It must not block.
	Wake func()
	// Granted is what has been set aside for the waiter, and it has not collected.
	Granted Amount

	next, previous *Waiter
	size           int32 // of its next message
	wanted         int32 // how many more grants it could use
	turn           int16
	served         int16 // grants in this turn
	live           bool
	isAll          bool // it has nothing waiting beyond what it wants
}

// Waiting reports whether the waiter is in a line.
func (w *Waiter) Waiting() bool { return w.next != nil }

// Size is the size of the message that it waits with.
func (w *Waiter) Size() int { return int(w.size) }

// Live reports whether it waits as live traffic.
func (w *Waiter) Live() bool { return w.live }

// Collect returns what was granted, which is the caller's from now on.
func (w *Waiter) Collect() Amount {
	granted := w.Granted
	w.Granted = Amount{}
	return granted
}

// Line orders the connections that wait for a shared limit. Live ones go first and take turns a message each.
// Backlogs take turns in proportion to their weight. The zero value is empty.
type Line struct {
	// MessageBytes is how many bytes weigh as much at this limit as one message does, or zero if bytes do not count.
	// It keeps a backlog of large messages from taking nearly all the bytes as its half.
	MessageBytes int

	live, backlogs ring
	liveLead       int
	length         int
}

// Len is the number that wait.
func (l *Line) Len() int { return l.length }

// Turn is how many messages a backlog of some weight gets in a row, at a limit of so many messages.
// Where the limit is large enough, a turn is several, so that they leave in one write and their acks come back in one read.
func Turn(weight int, limit Amount) int {
	const turnsInLimit, maxBatch = 16, 16
	batch := min(max(limit.Messages/turnsInLimit, 1), maxBatch)
	return max(weight, 1) * int(batch)
}

// Join puts a waiter in line for a request, with turns of some length if it is a backlog. One that is in line keeps its place, unless it has changed
// between live and backlog. It stays until it has had r.Ready grants, or leaves.
func (l *Line) Join(w *Waiter, r Request, turn int) {
	if w.Waiting() && w.live != r.Live {
		l.Leave(w)
	}
	w.size = int32(r.Size)
	w.wanted = int32(max(r.Ready, 1))
	w.turn = int16(turn)
	w.isAll = r.IsAll
	if w.Waiting() {
		return
	}
	w.live = r.Live
	ring := l.ringOf(w)
	ring.add(w)
	if w.served > 0 { // it left in the middle of its turn, only to send what it was granted
		ring.first = w
	}
	l.length++
}

// Leave takes a waiter out of the line, if it is in it.
func (l *Line) Leave(w *Waiter) {
	if w.Waiting() {
		l.ringOf(w).remove(w)
		l.length--
	}
}

// WakeAll has every waiter try again, and leaves it its place.
func (l *Line) WakeAll() {
	for _, first := range [2]*Waiter{l.live.first, l.backlogs.first} {
		for w := first; w != nil; {
			w.Wake()
			w = w.next
			if w == first {
				break
			}
		}
	}
}

// BacklogsWait reports whether any backlog is in line.
func (l *Line) BacklogsWait() bool { return l.backlogs.first != nil }

// BacklogsDue reports whether live traffic has used up its lead, so that a backlog must have the next turn.
func (l *Line) BacklogsDue() bool { return l.BacklogsWait() && l.liveLead >= maxLiveLead }

// ResetLead lets live traffic go first again, for an owner that knows that the backlogs have had their half.
func (l *Line) ResetLead() { l.liveLead = 0 }

// First returns the waiter whose turn it is, or nil.
func (l *Line) First() *Waiter {
	if l.live.first == nil || l.BacklogsDue() {
		return l.backlogs.first
	}
	return l.live.first
}

// Grant sets one message aside for the waiter that First returned, wakes it, and moves the turn on. It returns the amount.
// The waiter awake, which may be nil, is the one whose event is running and needs no waking.
func (l *Line) Grant(w, awake *Waiter) Amount {
	cost := 1
	if l.MessageBytes > 0 {
		cost = max(w.Size()/l.MessageBytes, 1)
	}
	switch {
	case !w.live:
		l.liveLead = max(l.liveLead, 1) - cost // live traffic is owed for no more than the last backlog message
	case l.BacklogsWait():
		l.liveLead += cost
	}
	w.served++
	w.wanted--
	// One that has run out keeps no part of its turn, or a fleet that waits for each ack would go 16 times in a row, device by device.
	hasRunOut := w.wanted == 0 && w.isAll
	if w.live || w.served >= w.turn || hasRunOut {
		w.served = 0
		l.ringOf(w).first = w.next
	}
	if w.wanted == 0 {
		l.Leave(w)
	}
	one := Of(1, w.Size())
	w.Granted = w.Granted.Plus(one)
	if w.Granted.Messages == 1 && w != awake {
		w.Wake()
	}
	return one
}

func (l *Line) ringOf(w *Waiter) *ring {
	if w.live {
		return &l.live
	}
	return &l.backlogs
}

// ring is a circular list of waiters.
type ring struct{ first *Waiter }

// add puts a waiter last.
func (r *ring) add(w *Waiter) {
	if r.first == nil {
		r.first = w
		w.next = w
		w.previous = w
		return
	}
	w.next = r.first
	w.previous = r.first.previous
	w.next.previous = w
	w.previous.next = w
}

func (r *ring) remove(w *Waiter) {
	switch {
	case w.next == w:
		r.first = nil
	case r.first == w:
		r.first = w.next
	}
	w.next.previous = w.previous
	w.previous.next = w.next
	w.next = nil
	w.previous = nil
}
