package flow

// TableAllowance is how large a table may grow when all memory is spent.
const TableAllowance = 32 << 10

// Memory is all that the flow costs, from its sender's parsed packets to its receiver's socket.
func (f *Flow) Memory() int {
	total := f.receiver.OutputMemory()
	if f.subscriber != nil {
		total += f.subscriber.Memory()
	}
	if f.isIdle() {
		return total
	}
	return total + f.heldMemory() + f.flights.Memory() + f.requests.Memory()
}

// heldMemory is the cost of the queue and of the tails that wait.
func (f *Flow) heldMemory() int {
	if f.isIdle() {
		return 0
	}
	return f.queue.memory() + f.tailMemory
}

// RequestMemory is the cost of the sender's unanswered requests.
func (f *Flow) RequestMemory() int {
	if f.isIdle() {
		return 0
	}
	return f.requests.Memory()
}

// Buffered is the cost of what waits for the receiver. It is what the buffer setting bounds.
func (f *Flow) Buffered() int {
	if f.arriving != nil { // output that was put off waits for that tail, and must not keep it from being read
		return f.heldMemory() + f.receiver.Unsent()
	}
	return f.heldMemory() + f.receiver.OutputMemory()
}

// BufferedBesidesQoS0 is what counts against the buffer where QoS 0 is dropped. That must be read to be dropped,
// so only the rest and a message beyond the socket's slack count.
func (f *Flow) BufferedBesidesQoS0() int {
	beyondSlack := max(f.receiver.OutputMemory()-SocketSlack-2*f.Buffer(), 0)
	if f.isIdle() {
		return beyondSlack
	}
	return f.queue.qos12.memory + f.tailMemory + beyondSlack
}

// BufferSetting is the buffer that the policy gives the flow.
func (f *Flow) BufferSetting() int { return f.limits.Buffer }

// Buffer is the most that the flow may hold, which is less than its setting when memory is short.
func (f *Flow) Buffer() int {
	most := min(f.limits.Buffer, f.env.Server.Memory.Share())
	if f.isSendingTail() { // more of a message that streams would only wait here instead of in its sender's socket
		return min(most, SocketSlack)
	}
	return most
}

// flightsOutgrown reports whether one more flight would need memory that there is not.
func (f *Flow) flightsOutgrown() bool {
	return f.flights.Full() && f.flights.Memory() > TableAllowance && f.env.Server.Memory.Spent()
}
