// Package memory shares out memory_limit. The sessions count their own bytes, and ask it how many they may hold.
// It knows nothing of packets or sockets, and its Pool has no clock.
//
// The limit has four parts:
//
//   - Half is for buffers. A buffer may grow to a share of what is still free, so all of them shrink as memory fills, and
//     none below the Allowance. That is enough for any traffic, as a large message streams through in pieces.
//   - A quarter is for large loans and an eighth for small ones. A connection that can get nowhere without more than
//     its share queues for all that it may need at once, so no two can each hold a part of what the other lacks.
//   - An eighth is for clients that the broker has not accepted.
//
// Running short therefore only slows senders. A connection is closed only if its client has stopped making progress,
// and it holds memory that others need (eviction.go).
package memory

import (
	"math"
	"sync"

	"github.com/mqtt-sluice/sluice/quota"
)

// Allowance is what a buffer may hold however short memory is.
const Allowance = 4 << 10

// Pool is one server's memory. It is safe for concurrent use.
type Pool struct {
	// Budget counts every held byte.
	quota.Budget
	// Unaccepted counts those that are held for clients which the broker has not accepted. Its own limit is not used.
	Unaccepted quota.Budget

	requested chan struct{} // the first request has been made

	mu       sync.Mutex
	requests map[*LoanRequest]struct{}
	lenders  [2]lender // of small loans, and of large ones
}

// NewPool returns a pool of limit bytes.
func NewPool(limit int64) *Pool {
	p := &Pool{requests: map[*LoanRequest]struct{}{}, requested: make(chan struct{}, 1)}
	p.SetLimit(limit)
	return p
}

func (p *Pool) forBuffers() int64 { return p.Limit() / 2 }

// free is what is left of the part for buffers. It may be negative.
func (p *Pool) free() int64 { return p.forBuffers() - (p.Used() - p.Unaccepted.Used()) }

// Share is the most that one buffer may hold now. Busy buffers even out, each at half of what they all leave free.
func (p *Pool) Share() int { return bounded(p.free() / 2) }

// ReadSize is the most to read at once. All of it may have to be held, and many connections read before any is drained.
func (p *Pool) ReadSize() int { return bounded(p.free() / 16) }

// Spare is what a connection may hold beyond its buffer without a loan. It comes only out of the
// first half of the part for buffers, so that a few such connections cannot shrink the others' buffers.
func (p *Pool) Spare() int { return bounded((p.free() - p.forBuffers()/2) / 2) }

// ForUnaccepted is the part for clients that the broker has not accepted. The lobby sheds sockets to keep their handshakes and
// CONNECTs within it, and what they send after those gets only what the CONNECTs leave.
func (p *Pool) ForUnaccepted() int64 { return p.Limit() / 8 }

// UnacceptedShare is the most that may be held of what a client sends between its CONNECT and the CONNACK.
func (p *Pool) UnacceptedShare() int { return bounded((p.ForUnaccepted() - p.Unaccepted.Used()) / 32) }

// LargestLoan is the most that is worth asking for. A larger loan is given only while there is no other.
func (p *Pool) LargestLoan() int { return bounded(p.Limit() / 4) }

func bounded(bytes int64) int { return int(min(max(bytes, Allowance), math.MaxInt32)) }
