package stats

import "time"

// Durations has the buckets of a Histogram, as a plain value that its owner guards.
type Durations [Buckets + 1]int64

// Add records n samples of d.
func (h *Durations) Add(d time.Duration, n int64) { h[bucketOf(d)] += n }

// AddSince adds the samples that later has and earlier had not.
func (h *Durations) AddSince(earlier, later *Durations) {
	for i := range h {
		h[i] += later[i] - earlier[i]
	}
}

// Count is the number of samples.
func (h *Durations) Count() (total int64) {
	for _, n := range h {
		total += n
	}
	return total
}

// Quantile estimates the duration that a part q of the samples stay under, taking them to be spread evenly in
// each bucket. Without samples it is zero.
func (h *Durations) Quantile(q float64) time.Duration {
	rank := q * float64(h.Count())
	var lower time.Duration
	for i, n := range h {
		if n > 0 && rank <= float64(n) {
			return lower + time.Duration(float64(Bound(i)-lower)*rank/float64(n))
		}
		rank -= float64(n)
		lower = Bound(i)
	}
	return 0
}
