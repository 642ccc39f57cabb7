package proxy

import (
	"time"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/proxy/internal/admin/trace"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

func (v adminView) Top(q adminapi.TopQuery) adminapi.Top { return v.s.top.Report(q) }

func (v adminView) Closes(q adminapi.ClosesQuery) adminapi.Closes {
	closes := v.s.closeLog.Find(q)
	closes.Flapping = v.flapping(q.Filter)
	return closes
}

func (v adminView) Flapping() []adminapi.Flapping { return v.flapping(adminapi.Filter{}) }

func (v adminView) flapping(f adminapi.Filter) []adminapi.Flapping {
	now := time.Now()
	return v.s.closeLog.Flapping(now, f, v.s.flapping.Pauses(now))
}

func (v adminView) WatchTotals() adminapi.WatchTotals {
	now := time.Now()
	return adminapi.WatchTotals{
		Bans:              len(v.s.bans.InForce(now)),
		FlappingPaused:    len(v.s.flapping.Pauses(now)),
		FlappingObserved:  v.s.flapping.Observed(),
		Traces:            v.s.traces.Watchers(),
		TraceLinesDropped: v.s.traces.Dropped(),
	}
}

// Trace returns once every connection that fits is being traced.
func (v adminView) Trace(f adminapi.Filter, topics []string) (w *trace.Watcher, stop func(), err error) {
	w, err = v.s.traces.Add(f, topics...)
	if err != nil {
		return nil, nil, err
	}
	retrace := func(c *connection, _ *turn.Turn) { c.host.retrace() }
	v.s.registry.visit(retrace)
	return w, func() {
		v.s.traces.Remove(w)
		v.s.registry.visit(retrace)
	}, nil
}

func (v adminView) Profiling() bool {
	cfg := v.s.setup.Load().cfg.Admin
	return cfg != nil && cfg.Pprof
}
