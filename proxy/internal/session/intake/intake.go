// Package intake decides how much is read from each peer, cuts what is read into packets, and charges all that
// the session holds to the memory limit. It must not know the session's phase, and does not handle the packets.
//
// A sender is read while what waits for its receiver costs less than its buffer (reading.go), and the rest of the read
// that fills it waits unparsed (unparsed.go). A large message is handed over before it is whole, and streams (assembly.go).
// A sender that owes an ack is read on (readon.go). Where that, or a packet that cannot stream, needs more than the session's
// share, it queues for a loan (loan.go). A client that holds memory and makes no progress is reported to the pool (stall.go).
//
// All the sizes and times by which it decides are in thresholds.go.
package intake

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/environment"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/memory"
)

const (
	client = turn.Client
	broker = turn.Broker
)

// Intake is one connection's.
type Intake struct {
	env     *environment.Environment
	flows   *[2]flow.Flow // by receiving side
	buffers *Buffers

	inputs  [2]input // by sender
	account account
	loan    *loan // nil while the pool need not know of the session

	backlogUntil time.Duration // what is read before this may have been sent before the CONNACK
	// mostWaiting is the most of a client's that has waited since a message last moved, and grewAt is when that last rose.
	grewAt      time.Duration
	mostWaiting int32

	replaying       bool // the session is handling what the client sent before its CONNACK
	readBeforeDrain bool // it is handling what had been read when a drain began
	willIsDelayed   bool // sluice keeps the broker's connection for the client's Will Delay Interval
	// tablesOutgrown says that the client must not be read, as its tables keep growing though memory is spent.
	tablesOutgrown bool
}

// input is what has been read from a peer and not handled.
type input struct {
	partial  []byte // the start of a packet that is not whole yet
	unparsed *Unparsed
}

func (i *input) memory() int {
	if i.unparsed == nil {
		return cap(i.partial)
	}
	return cap(i.partial) + i.unparsed.memory
}

// New returns the intake of a connection that has yet to send its CONNECT, and limits the size of the handshake's packets.
func New(env *environment.Environment, flows *[2]flow.Flow, buffers *Buffers) Intake {
	for side := range env.Peers {
		env.Peers[side].MaySend = maxConnect
	}
	return Intake{env: env, flows: flows, buffers: buffers}
}

// NoteDelayedWill says that sluice will keep the broker's connection for a while after the client has gone.
func (in *Intake) NoteDelayedWill() { in.willIsDelayed = true }

// Drop forgets what has been read from a peer and not handled.
func (in *Intake) Drop(from turn.Side) {
	in.Recycle(in.TakePartial(from))
	in.inputs[from].unparsed = nil
	in.flows[from.Other()].CutTail()
}

// Deadline is the intake's earliest timer in an established session, or zero.
func (in *Intake) Deadline(now time.Duration) (first time.Duration) {
	for _, side := range turn.Sides {
		if in.HasInput(side) && in.NextStep(side) != Wait {
			return turn.AtOnce(now)
		}
		if in.env.Peers[side].Paused() {
			first = turn.Earlier(first, in.readOnDueAt(now, side))
		}
	}
	first = turn.Earlier(first, in.loanDueAt(now))
	return turn.Earlier(first, in.HangUpDueAt())
}

// HasInput reports whether anything has been read from a peer and not handled.
func (in *Intake) HasInput(from turn.Side) bool {
	return in.inputs[from].partial != nil || in.inputs[from].unparsed != nil
}

// Step is what can be done now with input that has had to wait.
type Step uint8

// The steps.
const (
	// Wait says that there is nothing to do.
	Wait Step = iota
	// Parse says that there is room for unparsed bytes.
	Parse
	// Stream says that the half-read message is to be handled as it is.
	Stream
	// GiveUp says that the half-read packet cannot stream, and could never be gathered in memory_limit.
	GiveUp
)

// NextStep says what to do with a peer's input in an established session.
func (in *Intake) NextStep(from turn.Side) Step {
	switch {
	case in.canParse(from):
		return Parse
	case in.shouldStream(from):
		return Stream
	case in.exceedsMemoryLimit(from):
		return GiveUp
	}
	return Wait
}

func (in *Intake) pool() *memory.Pool { return in.env.Server.Memory }
