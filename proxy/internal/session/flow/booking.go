package flow

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow/flights"
)

const (
	// bookingTime is how long a message may hold shared credit without an answer. It stays in flight on its own connection.
	bookingTime = 2 * time.Second
	// bookingGrain is the least time between two searches for bookings that have run out.
	bookingGrain = 50 * time.Millisecond
)

// startBooking notes that a message has taken shared credit.
func (f *Flow) startBooking(fl *flights.Flight) {
	fl.Booked = true
	f.bookings++
}

// endBooking gives a message's shared credit back, if it still has it.
func (f *Flow) endBooking(fl *flights.Flight) {
	if !fl.Booked {
		return
	}
	fl.Booked = false
	f.shared.EndBooking(int(fl.Size))
	f.bookings--
	if f.bookings == 0 {
		f.bookingDueAt = 0
	}
}

// expireBookings ends the bookings that have run out, and finds when the next one will.
func (f *Flow) expireBookings(now time.Duration) {
	for fl := f.flights.Oldest(); fl != nil; fl = f.flights.Younger(fl) {
		if fl.Booked && now < fl.Since+bookingTime {
			f.bookingDueAt = max(fl.Since+bookingTime, now+bookingGrain)
			return
		}
		f.endBooking(fl)
	}
	f.bookingDueAt = 0
}
