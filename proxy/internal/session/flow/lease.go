package flow

import "time"

const (
	// leaseTime is how long a message may hold shared credit without an answer. It stays in flight on its own connection.
	leaseTime = 2 * time.Second
	// leaseGrain is the least time between two searches for leases that have run out.
	leaseGrain = 50 * time.Millisecond
)

// startLease notes that a message has taken shared credit.
func (f *Flow) startLease(fl *flight) {
	fl.leased = true
	f.leases++
}

// endLease gives a message's shared credit back, if it still has it.
func (f *Flow) endLease(fl *flight) {
	if !fl.leased {
		return
	}
	fl.leased = false
	f.shared.EndLease(int(fl.size))
	f.leases--
	if f.leases == 0 {
		f.leaseDueAt = 0
	}
}

// expireLeases ends the leases that have run out, and finds when the next one will.
func (f *Flow) expireLeases(now time.Duration) {
	for fl := f.flights.oldest(); fl != nil; fl = f.flights.younger(fl) {
		if fl.leased && now < fl.since+leaseTime {
			f.leaseDueAt = max(fl.since+leaseTime, now+leaseGrain)
			return
		}
		f.endLease(fl)
	}
	f.leaseDueAt = 0
}
