package proxy

import (
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/config"
)

func TestADrainKeepsItsPaceUnlessHalfTheTimeoutIsTooShort(t *testing.T) {
	for _, c := range []struct {
		perSecond float64
		clients   int
		want      time.Duration
	}{
		{500, 100, 2 * time.Millisecond},
		{500, 10_000, time.Millisecond},
		{1e-30, 2, 5 * time.Second},
		{0, 100, 0},
		{500, 0, 0},
	} {
		got := dismissalPause(&config.Config{DrainPerSecond: c.perSecond, DrainTimeout: 20 * time.Second}, c.clients)
		if got != c.want {
			t.Errorf("%d clients at %v a second: a pause of %v, want %v", c.clients, c.perSecond, got, c.want)
		}
	}
}
