package shield

// Bypassed says that the connection's broker has stalled, and that new clients go to another address. It gives up its
// place under max_connecting, which those clients need. Its wait is no sample, as it says nothing of their broker.
func (ad *Admission) Bypassed() { ad.leaveSlot(false) }
