package quota

// Fair is a window that many members share. Those that wait take turns at returning credit,
// by weight, with constant work for each credit. It is not safe for concurrent use.
type Fair struct {
	size, used int
	waiting    int
	turn       *Member // in the ring of those that wait
}

// Member is one user of a Fair.
type Member struct {
	// Weight is how many credits it gets in a turn. Zero counts as 1.
	Weight int32
	// Wake is called when there is credit for it to Take. It must not call the Fair.
	Wake func()

	next, previous  *Member
	granted, served int32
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
	f.Return(0)
}

// Take returns the credit set aside for m or, if nobody waits, up to most of what is free.
// If that is none, m joins the line, and stays in it until it leaves.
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

func (f *Fair) join(m *Member) {
	if f.waiting++; f.turn == nil {
		f.turn, m.next, m.previous = m, m, m
		return
	}
	m.next, m.previous = f.turn, f.turn.previous
	m.next.previous, m.previous.next = m, m
}

// Leave takes m out of the line, and passes on what was set aside for it.
func (f *Fair) Leave(m *Member) {
	if !m.Waiting() {
		return
	}
	if f.waiting--; f.waiting == 0 {
		f.turn = nil
	} else if f.turn == m {
		f.turn = m.next
	}
	m.next.previous, m.previous.next = m.previous, m.next
	unused := m.granted
	m.next, m.previous, m.granted, m.served = nil, nil, 0, 0
	f.Return(int(unused))
}

// Return gives credit back.
func (f *Fair) Return(n int) {
	for f.used -= n; f.used < f.size && f.turn != nil; f.used++ {
		m := f.turn
		if m.served++; m.served >= m.Weight {
			m.served, f.turn = 0, m.next
		}
		if m.granted++; m.granted == 1 {
			m.Wake()
		}
	}
}
