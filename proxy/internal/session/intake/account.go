package intake

import (
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/memory"
)

// account is a session's account with the memory limit.
type account struct {
	charged   int
	lingering int // output that was unsent at the close
	// tablesBefore is what the client's tables cost when memory was last not spent.
	tablesBefore int
	unaccepted   bool // charged counts as that of a client which the broker has not accepted
}

func (a *account) charge(pool *memory.Pool, total int, unaccepted bool) {
	if total == a.charged && unaccepted == a.unaccepted {
		return
	}
	before := a.ofUnaccepted()
	pool.Add(int64(total - a.charged))
	a.charged = total
	a.unaccepted = unaccepted
	if change := a.ofUnaccepted() - before; change != 0 {
		pool.Unaccepted.Add(int64(change))
	}
}

func (a *account) ofUnaccepted() int {
	if a.unaccepted {
		return a.charged
	}
	return 0
}

// flowMemory is all that a flow costs, from its sender's socket to its receiver's.
func (in *Intake) flowMemory(to turn.Side) int {
	return in.inputs[to.Other()].memory() + in.flows[to].Memory()
}

// heldMemory is what the session holds of its peers' bytes.
func (in *Intake) heldMemory() int {
	return in.account.lingering + in.flowMemory(client) + in.flowMemory(broker)
}

// Charged is the number of bytes that the session holds.
func (in *Intake) Charged() int { return in.account.charged }

// Linger keeps output charged that is unsent at the close.
func (in *Intake) Linger(unsent int) { in.account.lingering += unsent }

// EndLinger says that such output has been discarded.
func (in *Intake) EndLinger() { in.account.lingering = 0 }

// Free returns all that the session has charged or borrowed.
func (in *Intake) Free() {
	in.dropLoan()
	in.account.charge(in.pool(), 0, false)
}

// noteTables follows the memory that a client can make its session keep for good: filters, aliases and unanswered requests.
// Only growth while memory is spent counts, so a client whose tables were large already is served.
func (in *Intake) noteTables(topics int) {
	tables := topics + in.flows[broker].RequestMemory()
	before := in.account.tablesBefore
	if tables < before || (tables > before && !in.pool().Spent()) {
		in.account.tablesBefore = tables
	}
	in.tablesOutgrown = tables > in.account.tablesBefore+maxTableGrowth
}
