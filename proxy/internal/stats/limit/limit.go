// Package limit names the rules that can hold, change or refuse traffic, and says what kind of rule each is.
// The values index arrays, and their order means nothing: ask a Limit what it is instead of comparing it.
package limit

import "iter"

// Limit is a rule that can hold, change or refuse traffic.
type Limit uint8

// The limits.
const (
	None         Limit = iota
	Window             // the connection's own window
	Identifier         // the packet identifier is still in use
	SlowReader         // the receiver is not reading its socket
	Opening            // the broker has not accepted the client yet
	Rate               // the connection's own rates
	SharedWindow       // the upstream's max_inflight
	UpstreamRate
	QuotaRate
	Backpressure // a protected subscriber's lag
	ConnectRate
	MaxConnecting
	MaxConnections
	QuotaConnections
	Retransmission
	MaximumQoS
	ReceiveMaximum
	MaxPacketSize
	MaxKeepAlive
	AckTimeout
	// Count is the length of an array that has a place for every limit.
	Count
)

var table = [Count]struct {
	name         string
	holds        bool
	observable   bool
	credit       bool
	receiversOwn bool
}{
	Window:           {name: "window", holds: true, observable: true, credit: true, receiversOwn: true},
	Identifier:       {name: "identifier", holds: true, credit: true, receiversOwn: true},
	SlowReader:       {name: "slow_reader", holds: true, receiversOwn: true},
	Opening:          {name: "opening", holds: true, receiversOwn: true},
	Rate:             {name: "rate", holds: true, observable: true},
	SharedWindow:     {name: "shared_window", holds: true, observable: true, credit: true},
	UpstreamRate:     {name: "upstream_rate", holds: true, observable: true},
	QuotaRate:        {name: "quota_rate", holds: true, observable: true},
	Backpressure:     {name: "backpressure", holds: true, observable: true},
	MaxConnecting:    {name: "max_connecting", observable: true},
	ConnectRate:      {name: "connect_rate", observable: true},
	MaxConnections:   {name: "max_connections", observable: true},
	QuotaConnections: {name: "quota_connections", observable: true},
	Retransmission:   {name: "retransmission", observable: true},
	MaximumQoS:       {name: "maximum_qos", observable: true},
	ReceiveMaximum:   {name: "receive_maximum", observable: true},
	MaxPacketSize:    {name: "max_packet_size", observable: true},
	MaxKeepAlive:     {name: "max_keep_alive", observable: true},
	AckTimeout:       {name: "ack_timeout", observable: true},
}

// All yields every limit but None.
func All() iter.Seq[Limit] {
	return func(yield func(Limit) bool) {
		for l := range Count {
			if l != None && !yield(l) {
				return
			}
		}
	}
}

// String is the name in metrics, logs and the admin port. It is empty for None.
func (l Limit) String() string { return table[l].name }

// HoldsMessages reports whether a held message can be waiting for this limit.
func (l Limit) HoldsMessages() bool { return table[l].holds }

// Observable reports whether observe mode only counts this limit. The others bind in every mode.
func (l Limit) Observable() bool { return table[l].observable }

// WaitsForCredit reports whether the limit binds only QoS 1 and 2, so that QoS 0 could overtake what it holds.
func (l Limit) WaitsForCredit() bool { return table[l].credit }

// ImposedBySluice reports whether the limit holds a message though its receiver may be keeping up.
// Such a wait says nothing against the receiver.
func (l Limit) ImposedBySluice() bool { return table[l].holds && !table[l].receiversOwn }
