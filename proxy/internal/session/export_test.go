package session

import "fmt"

// Transition is a change of phase.
type Transition struct{ from, to phase }

func (t Transition) String() string { return fmt.Sprintf("from %v to %v", t.from, t.to) }

// Transitions lists what the table of phases allows.
func Transitions() (all []Transition) {
	for from := range phaseCount {
		for _, to := range phases[from].next {
			all = append(all, Transition{from, to})
		}
	}
	return all
}

// WatchTransitions has watch called for every change of phase of the server's sessions.
func (c *ServerState) WatchTransitions(watch func(Transition)) {
	c.watchPhases = func(from, to phase) { watch(Transition{from, to}) }
}
