package route

import "time"

const (
	// samplePause is how often an address's traffic is looked at. Silence is counted in samples and not by the clock,
	// so that time in which sluice itself was frozen is not held against the broker.
	samplePause = 250 * time.Millisecond
	// A broker that owes answers and gives none is pinged after suspectAfter, and is stalled after stallAfter.
	suspectAfter = 3 * time.Second
	stallAfter   = 5 * time.Second
	// forgetAfter is how long a silence or a failure is remembered once it has ended.
	forgetAfter = time.Minute

	// An address that fails again soon after it has recovered must then stay well for a while, before it is preferred again.
	firstProbation = 10 * time.Second
	lastProbation  = 80 * time.Second
)

// condition is what an address is good for. New clients try the addresses in this order.
type condition uint8

const (
	up         condition = iota
	recovering           // it answers, but has failed too often to be preferred yet
	stalled              // it takes connections, owes answers and gives none
	down                 // it takes no connections
	looping              // it leads back to sluice
)

func (c condition) String() string {
	return [...]string{up: "up", recovering: "recovering", stalled: "stalled", down: "down", looping: "looping"}[c]
}

// serves reports whether a client would be answered.
func (c condition) serves() bool { return c == up || c == recovering }

// health turns what is observed of one address into its condition. It has no lock or clock.
type health struct {
	condition condition

	unreachable   bool // the last dial failed
	dialsItself   bool // the last dial reached a listener that leads back
	probeCameBack bool // the last probe arrived at such a listener
	hasAnswered   bool // since it was last unreachable

	spokeAt time.Time // when it last answered in its detected version, as far as is known

	// silence is for how long answers have been owed since the last one came. It stands still while nothing is owed,
	// because clients that give up on a broker do not show it to be well.
	silence time.Duration
	idle    time.Duration // for how long nothing has been owed

	hasFailed bool          // within forgetAfter of being up
	probation time.Duration // how long it must be well to be up again
	wellFor   time.Duration // since it last failed, or last became up
}

// sample takes in what has happened in the last samplePause.
func (h *health) sample(owed, answered bool) {
	h.idle += samplePause
	if owed {
		h.idle = 0
	}
	switch {
	case answered:
		h.hasAnswered = true
		h.silence = 0
	case owed:
		h.silence += samplePause
	case h.idle >= forgetAfter && !h.isStalled():
		h.silence = 0
	}
	if h.condition.serves() {
		h.wellFor += samplePause
	}
	if h.condition == up && h.wellFor >= forgetAfter {
		h.hasFailed = false
		h.probation = 0
	}
}

func (h *health) isSuspect() bool { return h.silence > suspectAfter }
func (h *health) isStalled() bool { return h.silence > stallAfter }

// currentSilence leaves out a short silence that is only remembered, as nothing is owed any more.
func (h *health) currentSilence() time.Duration {
	if h.idle > 0 && !h.isStalled() {
		return 0
	}
	return h.silence
}

// judge brings the condition up to date.
func (h *health) judge() {
	switch {
	case h.unreachable:
		h.fail(down)
	case h.dialsItself, h.probeCameBack:
		h.fail(looping)
	case h.isStalled():
		h.fail(stalled)
	case h.condition == up:
	case h.wellFor < h.probation, h.isSuspect():
		h.condition = recovering
	default:
		h.condition = up
		h.wellFor = 0
	}
}

func (h *health) fail(how condition) {
	if h.condition == up && h.hasFailed {
		h.probation = min(max(2*h.probation, firstProbation), lastProbation)
	}
	h.condition = how
	h.hasFailed = true
	h.wellFor = 0
}
