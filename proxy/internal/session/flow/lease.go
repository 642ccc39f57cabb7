package flow

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow/flights"
)

const (
	// leaseTime is how long a message may hold shared credit without an answer. It stays in flight on its own connection.
	leaseTime = 2 * time.Second
	// leaseGrain is the least time between two searches for leases that have run out.
	leaseGrain = 50 * time.Millisecond
)

// startLease notes that a message has taken shared credit.
func (f *Flow) startLease(fl *flights.Flight) {
	fl.Leased = true
	f.leases++
}

// endLease gives a message's shared credit back, if it still has it.
func (f *Flow) endLease(fl *flights.Flight) {
	if !fl.Leased {
		return
	}
	fl.Leased = false
	f.shared.EndLease(int(fl.Size))
	f.leases--
	if f.leases == 0 {
		f.leaseDueAt = 0
	}
}

// expireLeases ends the leases that have run out, and finds when the next one will.
func (f *Flow) expireLeases(now time.Duration) {
	for fl := f.flights.Oldest(); fl != nil; fl = f.flights.Younger(fl) {
		if fl.Leased && now < fl.Since+leaseTime {
			f.leaseDueAt = max(fl.Since+leaseTime, now+leaseGrain)
			return
		}
		f.endLease(fl)
	}
	f.leaseDueAt = 0
}
