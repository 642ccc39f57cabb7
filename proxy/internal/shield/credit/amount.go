// Package credit is the arithmetic that the shared limits have in common: amounts of messages and bytes,
// the line in which connections wait, and the controllers that size a window.
// It has no lock and reads no clock, so all of it can be simulated.
package credit

// Amount is some messages and their bytes.
type Amount struct {
	Messages int64
	Bytes    int64
}

// Of returns the amount of n messages of one size.
func Of(n, size int) Amount { return Amount{Messages: int64(n), Bytes: int64(n) * int64(size)} }

// Plus returns the sum.
func (a Amount) Plus(b Amount) Amount { return Amount{a.Messages + b.Messages, a.Bytes + b.Bytes} }

// Minus returns the difference.
func (a Amount) Minus(b Amount) Amount { return Amount{a.Messages - b.Messages, a.Bytes - b.Bytes} }

// Part returns one nth, rounded down.
func (a Amount) Part(n int64) Amount { return Amount{a.Messages / n, a.Bytes / n} }

// Covers reports whether the amount is enough for one message of this size.
func (a Amount) Covers(size int) bool { return a.Messages > 0 && a.Bytes >= int64(size) }

// Admits takes the amount as a limit, and reports whether one more message fits beside what is used.
// A message that is larger than the limit passes alone.
func (a Amount) Admits(used Amount, size int) bool {
	if used.Messages >= a.Messages {
		return false
	}
	return used.Messages == 0 || used.Bytes+int64(size) <= a.Bytes
}

// Request is a message that wants to go to the broker.
type Request struct {
	Size int
	// Ready is about how many messages its connection could send now, this one included.
	// Credit for them is taken together, so that they leave in one write.
	Ready int
	// IsAll says that its connection has nothing waiting beyond those.
	IsAll bool
	// Acked says that the broker will answer it, so that it needs credit in the shared window.
	Acked bool
	// Live says that its connection is not emptying a backlog.
	Live bool
}
