package session

import "github.com/mqtt-sluice/sluice/proxy/internal/session/memory"

// budget is a session's account with the memory limit.
type budget struct {
	charged    int
	unaccepted int // the part of charged that counts as that of an unaccepted client
	lingering  int // output that was unsent at the close
	// tablesBefore is what the client's tables cost when memory was last not spent.
	tablesBefore int
	claim        *claim
}

func (b *budget) charge(pool *memory.Pool, total, unaccepted int) {
	if total != b.charged {
		pool.Add(int64(total - b.charged))
		b.charged = total
	}
	if unaccepted != b.unaccepted {
		pool.Unaccepted.Add(int64(unaccepted - b.unaccepted))
		b.unaccepted = unaccepted
	}
}

// topicMemory is what the filters and aliases cost.
func (s *Session) topicMemory() int {
	return s.aliases.Size() + s.flows[client].aliases.memory() + s.legacy.memory()
}

// chargeMemory brings the server's account of held bytes up to date.
func (s *Session) chargeMemory() {
	total := s.topicMemory() + s.budget.lingering + s.flows[client].memory() + s.flows[broker].memory()
	unaccepted := 0
	if s.phase.handshaking() {
		total += s.handshake.memory()
		unaccepted = total
	}
	s.budget.charge(s.server.Memory, total, unaccepted)
}

// Memory is the number of bytes that the session holds.
func (s *Session) Memory() int { return s.budget.charged }

// memory is all that a flow costs, from its sender's socket to its receiver's.
func (f *flow) memory() int {
	tables := f.flights.memory() + f.requests.memory + f.protection.memory()
	waiting := f.queue.memory() + f.tailMemory + f.receiver.outputMemory()
	return f.sender.inputMemory() + waiting + tables
}

// buffered is the cost of what waits for the receiver. It is what the buffer setting bounds.
func (f *flow) buffered() int {
	waiting := f.queue.memory() + f.tailMemory
	if f.sender.arriving != nil { // output that was put off waits for that tail, and must not keep it from being read
		return waiting + f.receiver.unsent
	}
	return waiting + f.receiver.outputMemory()
}

// buffer is the most that the flow may hold, which is less than its setting when memory is short.
func (f *flow) buffer() int {
	most := min(f.limits.Buffer, f.env.server.Memory.Share())
	if f.outgoing != nil { // more of a message that streams would only wait here instead of in its sender's socket
		return min(most, socketSlack)
	}
	return most
}

// tableAllowance is how large a table may grow when all memory is spent.
const tableAllowance = 32 << 10

// flightsOutgrown reports whether one more flight would need memory that there is not.
func (f *flow) flightsOutgrown() bool {
	return f.flights.free == 0 && f.flights.memory() > tableAllowance && f.env.server.Memory.Spent()
}

// clientTables is the memory that a client can make its session keep for good: filters, aliases and unanswered requests.
func (s *Session) clientTables() int { return s.topicMemory() + s.flows[broker].requests.memory }

// noteTables ends an event for tablesOutgrown.
func (s *Session) noteTables() {
	tables := s.clientTables()
	if tables < s.budget.tablesBefore || (tables > s.budget.tablesBefore && !s.server.Memory.Spent()) {
		s.budget.tablesBefore = tables
	}
}

// tablesOutgrown reports whether the client must not be read, as its tables keep growing though memory is spent.
// One whose tables were large already is served.
func (s *Session) tablesOutgrown() bool {
	return s.clientTables() > s.budget.tablesBefore+tableAllowance
}
