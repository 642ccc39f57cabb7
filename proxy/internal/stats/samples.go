package stats

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

// A Samples has a sample for every SamplePause of the last SampledSpan.
const (
	SampledSpan = 10 * time.Minute
	SamplePause = 2 * time.Second
)

// Sample is the counters at one moment, added up. Arrays of two are indexed by the receiving side.
// A rate is the difference between two samples.
type Sample struct {
	At time.Time

	// These count from the start.
	Messages, Bytes  [2]int64
	Accepted, Closed int64
	Delayed          map[Cause]int64 // messages
	Observed         map[Cause]int64 // what observe mode let through; it is not counted by side

	// These are as of the moment.
	Connected      int64
	InFlight, Held [2]int64
	Waiting        map[Cause]int64 // connections
	Addresses      []Address
}

// Cause is a limit, as the connections of one policy meet it on the way to one side.
type Cause struct {
	Policy string
	Limit  limit.Limit
	Side   int
}

// Sample adds up every policy's counters. Its cost does not depend on the number of connections.
func (r *Registry) Sample(at time.Time, addresses []Address) Sample {
	s := Sample{At: at, Addresses: addresses, Delayed: map[Cause]int64{}, Observed: map[Cause]int64{}, Waiting: map[Cause]int64{}}
	for policy, shards := range r.ByPolicy() {
		for _, c := range shards {
			s.add(policy, c)
		}
	}
	return s
}

func (s *Sample) add(policy string, c *Counters) {
	s.Connected += c.Connections.Load()
	s.Accepted += c.Accepted.Load()
	for why := range c.Closes {
		s.Closed += c.Closes[why].Load()
	}
	for l := range limit.All() {
		addUnlessZero(s.Observed, Cause{Policy: policy, Limit: l}, c.Observed[l].Load())
	}
	for side := range c.Flows {
		f := &c.Flows[side]
		for qos := range f.Messages {
			s.Messages[side] += f.Messages[qos].Load()
		}
		s.Bytes[side] += f.Bytes.Load()
		s.InFlight[side] += f.InFlight.Load()
		s.Held[side] += f.Held.Load()
		for l := range limit.All() {
			addUnlessZero(s.Waiting, Cause{policy, l, side}, f.Waiting[l].Load())
			addUnlessZero(s.Delayed, Cause{policy, l, side}, f.Delayed[l].Load())
		}
	}
}

func addUnlessZero(counts map[Cause]int64, cause Cause, n int64) {
	if n != 0 {
		counts[cause] += n
	}
}

// AckTimesSince returns the times of the acks that one of the sample's addresses has given since an earlier sample.
// If the address was not configured then, there are none.
func (s *Sample) AckTimesSince(earlier *Sample, address int) (times Durations) {
	a := &s.Addresses[address]
	for i := range earlier.Addresses {
		before := &earlier.Addresses[i]
		if before.Upstream == a.Upstream && before.Address == a.Address {
			times.AddSince(&before.AckTimes, &a.AckTimes)
			break
		}
	}
	return times
}

// Samples is the recent samples. The zero value is ready, and any goroutine may use it.
type Samples struct {
	mu      sync.Mutex
	samples []*Sample // oldest first
}

// Record adds a sample at once, and then at every SamplePause until ctx ends.
func (ss *Samples) Record(ctx context.Context, take func() Sample) {
	ticker := time.NewTicker(SamplePause)
	defer ticker.Stop()
	for {
		ss.Add(take())
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

// Add keeps a sample, and forgets those that are more than SampledSpan older.
func (ss *Samples) Add(s Sample) {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	ss.samples = slices.DeleteFunc(ss.samples, func(old *Sample) bool { return s.At.Sub(old.At) > SampledSpan })
	ss.samples = append(ss.samples, &s)
}

// All returns the samples, oldest first, which must not be changed. A nil Samples has none.
func (ss *Samples) All() []*Sample {
	if ss == nil {
		return nil
	}
	ss.mu.Lock()
	defer ss.mu.Unlock()
	return slices.Clone(ss.samples)
}
