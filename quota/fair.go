package quota

// Fair is a window that many members share. Credit that is given back goes to the waiting members
// in weighted round robin, with constant work for each credit. It is not safe for concurrent use.
//
// Deprecated: Sluice does not use Fair, and it gets no new features. This package has no replacement for it.
type Fair struct {
	size, used int
	waiting    int
	turn       *Member // the waiting members form a ring, and this one gets the next credit
}

// Member is one user of a Fair.
//
// Deprecated: Member serves only [Fair], which is deprecated.
type Member struct {
	// Weight is how many credits it gets in a turn. Zero counts as 1.
	Weight int32
	// Wake is called when there is credit for it to Take. It must not call the Fair.
	Wake func()

	next, previous *Member // nil unless it waits
	granted        int32   // credit set aside for it that it has not taken yet
	served         int32   // credit that it has been granted in its current turn
}

// Waiting reports whether the member is in line.
func (m *Member) Waiting() bool { return m.next != nil }

// Size returns the size.
func (f *Fair) Size() int { return f.size }

// Used returns the credit that is taken, or set aside for a member that waits.
func (f *Fair) Used() int { return f.used }

// Waiting returns the number of members in line.
func (f *Fair) Waiting() int { return f.waiting }

// Resize sets the size. Credit in use beyond a smaller size is not called back.
func (f *Fair) Resize(size int) {
	f.size = size
	f.grant()
}

// Take returns the credit set aside for m or, if nobody waits, up to most of what is free.
// If there is none, m joins the line. It stays there, and is granted more credit, until Leave is called.
func (f *Fair) Take(m *Member, most int) int {
	if n := m.granted; n > 0 {
		m.granted = 0
		return int(n)
	}
	if n := min(most, f.size-f.used); n > 0 { // credit is never free while anybody waits
		f.used += n
		return n
	}
	if !m.Waiting() {
		f.join(m)
	}
	return 0
}

// join puts m at the end of the line, which is just before the member whose turn it is.
func (f *Fair) join(m *Member) {
	f.waiting++
	if f.turn == nil {
		f.turn = m
		link(m, m)
		return
	}
	last := f.turn.previous
	link(last, m)
	link(m, f.turn)
}

// link makes second follow first in the ring.
func link(first, second *Member) {
	first.next = second
	second.previous = first
}

// Leave takes m out of the line, and passes on what was set aside for it.
func (f *Fair) Leave(m *Member) {
	if !m.Waiting() {
		return
	}
	f.waiting--
	if f.waiting == 0 {
		f.turn = nil
	} else if f.turn == m {
		f.turn = m.next
	}
	link(m.previous, m.next)
	m.next = nil
	m.previous = nil
	m.served = 0
	unused := m.granted
	m.granted = 0
	f.Return(int(unused))
}

// Return gives credit back.
func (f *Fair) Return(n int) {
	f.used -= n
	f.grant()
}

// grant sets all free credit aside for the members that wait, one credit at a time.
func (f *Fair) grant() {
	for f.used < f.size && f.turn != nil {
		m := f.turn
		m.served++
		if m.served >= m.Weight {
			m.served = 0
			f.turn = m.next
		}
		m.granted++
		if m.granted == 1 { // one Take collects all that is set aside, so one Wake is enough
			m.Wake()
		}
		f.used++
	}
}
