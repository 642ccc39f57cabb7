package shield

import (
	"math"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/backpressure"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
)

func TestInObserveModeEachRateShowsTheRealDemand(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tenants := config.Quota{Name: "q", Key: config.KeyUsername, Rates: policy.Rates{MessagesPerSecond: 50, Burst: 1}}
		r := newRig(t, config.Upstream{Rates: policy.Rates{MessagesPerSecond: 150, Burst: 1}}, tenants)
		sender := r.join("tenant", policy.Policy{Mode: policy.Observe, Quota: "q"}, func() {})
		defer sender.Close()
		for range 1000 {
			sender.Take(r.fleet.now(), credit.Request{Size: 1}, backpressure.Message{})
			time.Sleep(time.Second / 400)
		}
		var demands []float64
		for _, l := range r.Status() {
			if l.Setting == "messages_per_second" {
				demands = append(demands, math.Round(l.InUse))
			}
		}
		if !slices.Equal(demands, []float64{400, 400}) {
			t.Errorf("400 messages a second flow, and the upstream and the quota show %v", demands)
		}
	})
}
