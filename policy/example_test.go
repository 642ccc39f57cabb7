package policy_test

import (
	"fmt"
	"net/netip"

	"github.com/mqtt-sluice/sluice/policy"
)

// This example gives a policy of their own to the sensors on one network. A client must fit every list of the Match.
func Example() {
	sensors := policy.Default()
	sensors.Name = "sensors"
	sensors.Match = policy.Match{
		ClientID: []string{"sensor-*"},
		Source:   []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")},
	}
	sensors.ToClient.Window = 4

	others := policy.Default()
	others.ToClient.Window = 100

	policies := policy.Set{Matched: []*policy.Policy{&sensors}, Default: &others}
	for _, client := range []policy.Client{
		{ID: "sensor-17", Source: netip.MustParseAddr("192.0.2.9")},
		{ID: "sensor-18", Source: netip.MustParseAddr("198.51.100.4")},
		{ID: "dashboard", Source: netip.MustParseAddr("192.0.2.10")},
	} {
		p := policies.Select(client)
		fmt.Printf("%s: policy %s, window %d\n", client.ID, p.Name, p.ToClient.Window)
	}

	// Output:
	// sensor-17: policy sensors, window 4
	// sensor-18: policy default, window 100
	// dashboard: policy default, window 100
}
