package limit

// FlowState is what the shared limits need to know of a connection's traffic to the broker, at the end of an event.
type FlowState struct {
	// HeldBy is what the first held message waits for, and FirstIsAcked says that it needs an answer of its own from the broker.
	HeldBy       Limit
	FirstIsAcked bool
	// QoS0HeldBy is what a QoS 0 message waits for that may overtake the first.
	QoS0HeldBy Limit
	// BrokerRead says that sluice is reading the broker. If not, the broker is not to blame for a late answer.
	BrokerRead bool
	// AwaitsSuback says that the broker has a SUBSCRIBE, or a request like it, to answer.
	AwaitsSuback bool
}

// HeldByFor is what the next message that the broker will answer, or else the next that it will not, waits for.
func (f FlowState) HeldByFor(acked bool) Limit {
	switch {
	case acked == f.FirstIsAcked:
		return f.HeldBy
	case acked:
		return None
	}
	return f.QoS0HeldBy
}
