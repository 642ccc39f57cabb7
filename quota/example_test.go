package quota_test

import (
	"fmt"
	"time"

	"github.com/mqtt-sluice/sluice/quota"
)

// Two members wait for a full window. The credit that comes back is divided by their weights.
func ExampleFair() {
	var window quota.Fair
	window.Resize(8)
	var first quota.Member
	fmt.Println("first takes", window.Take(&first, 8))

	// Nothing is free, so these two get no credit and join the line.
	gateway := quota.Member{Weight: 3, Wake: func() { fmt.Println("gateway is woken") }}
	sensor := quota.Member{Weight: 1, Wake: func() { fmt.Println("sensor is woken") }}
	window.Take(&gateway, 8)
	window.Take(&sensor, 8)

	window.Return(8)
	fmt.Println("gateway takes", window.Take(&gateway, 8))
	fmt.Println("sensor takes", window.Take(&sensor, 8))

	// A member that has nothing more to send leaves the line.
	window.Leave(&gateway)
	window.Leave(&sensor)

	// Output:
	// first takes 8
	// gateway is woken
	// sensor is woken
	// gateway takes 6
	// sensor takes 2
}

// A Rate reads no clock and never sleeps. The caller gives it the time, and does the waiting.
func ExampleRate() {
	const size = 100               // bytes in each message
	rate := quota.NewRate(4, 2, 0) // four messages a second, a burst of two, and no limit on bytes

	start := time.Unix(0, 0)
	now := start
	for message := range 4 {
		now = now.Add(rate.Wait(now, size))
		rate.Take(now, size)
		fmt.Println("message", message, "is sent at", now.Sub(start))
	}

	// Output:
	// message 0 is sent at 0s
	// message 1 is sent at 0s
	// message 2 is sent at 250ms
	// message 3 is sent at 500ms
}
