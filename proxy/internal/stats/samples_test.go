package stats

import (
	"context"
	"testing"
	"testing/synctest"
	"time"
)

func TestTheSamplesKeepsTheLastTenMinutes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var history Samples
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour+time.Second)
		defer cancel()
		history.Record(ctx, func() Sample { return Sample{At: time.Now()} })
		samples := history.All()
		if age := time.Since(samples[0].At); len(samples) != 301 || age != SampledSpan+time.Second {
			t.Errorf("there are %d samples, and the oldest is %v old", len(samples), age)
		}
	})
}

func TestAckTimesCoverOneAddressBetweenTwoSamples(t *testing.T) {
	a := Address{Address: "a"}
	a.AckTimes.Add(time.Minute, 1000)
	earlier := Sample{Addresses: []Address{a}}
	a.AckTimes.Add(3*time.Millisecond, 98)
	a.AckTimes.Add(time.Second, 2)
	later := Sample{Addresses: []Address{{Address: "added by a reload"}, a}}

	times := later.AckTimesSince(&earlier, 1)
	if median := times.Quantile(0.5).Round(time.Millisecond); median != 3*time.Millisecond {
		t.Errorf("the median is %v", median)
	}
	if p99 := times.Quantile(0.99); p99 != 768*time.Millisecond {
		t.Errorf("the 99th percentile is %v, and not the middle of its bucket", p99)
	}
}
