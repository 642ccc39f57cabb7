package account

// Event is something about a subscriber that an operator should hear of.
type Event uint8

// The events.
const (
	none           Event = iota
	Missed               // the broker has withheld messages from it; at most once a minute
	Found                // messages that were reported as missed are coming after all
	Braking              // publishers have waited for it for a while, with no setting that asks for it
	TooSlow              // they no longer do, as it is under min_rate or has hung
	Overloaded           // they no longer do, as they have waited for patience without a break
	GaveUp               // they no longer do, as it has finished nothing for give_up_after
	BrokerSilent         // they no longer do, as the broker neither delivers to it nor answers its ping
	CaughtUp             // they wait again for one that was given up
	TooManyFilters       // a filter of its is not accounted for
)
