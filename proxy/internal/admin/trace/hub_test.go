package trace

import (
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/internal/mqtttest"
	"github.com/mqtt-sluice/sluice/internal/plaintext"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/tracing"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

var (
	noon    = time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC)
	address = netip.MustParseAddrPort("192.0.2.9:5000")
	publish = tracing.Step{
		Action: tracing.Held, Detail: "window", To: turn.Broker,
		Type: codec.PUBLISH, Size: 20, ID: 7, Topic: []byte("plant/flow"), QoS: 1, Retain: true,
	}
)

func startTrace(t *testing.T, h *Hub, f adminapi.Filter) *Watcher {
	t.Helper()
	w, err := h.Add(f)
	mqtttest.Check(t, err)
	return w
}

func tapOf(h *Hub, clientID string) *Tap { return h.Tap(noon, clientID, "plant", address) }

func isReady(w *Watcher) bool {
	select {
	case <-w.Ready():
		return true
	default:
		return false
	}
}

func TestAWatcherGetsAConnectionsStepsAndThenItsClose(t *testing.T) {
	var h Hub
	w := startTrace(t, &h, adminapi.Filter{})
	tap := tapOf(&h, "pump")
	if isReady(w) {
		t.Error("it is ready before any line")
	}
	tap.Trace(time.Second, publish)
	tap.Closed(noon.Add(time.Minute), reason.Banned, "for an hour")
	if !isReady(w) {
		t.Error("it is not ready")
	}
	want := []adminapi.TraceLine{{
		Time: noon.Add(time.Second), ClientID: "pump", Source: "192.0.2.9:5000", Action: "held", Detail: "window",
		Direction: "to_broker", Packet: "PUBLISH", Size: 20, ID: 7, Topic: "plant/flow", QoS: 1, Retain: true,
	}, {
		Time: noon.Add(time.Minute), ClientID: "pump", Source: "192.0.2.9:5000", Action: adminapi.TraceClosed,
		Reason: "banned", Detail: "for an hour",
	}}
	if got := w.Take(); !slices.Equal(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

func TestOnlyTheTracesThatSelectAClientFollowIt(t *testing.T) {
	var h Hub
	wanted := map[*Watcher]int{
		startTrace(t, &h, adminapi.Filter{ClientID: []string{"pu*"}}):        1,
		startTrace(t, &h, adminapi.Filter{ClientID: []string{"valve"}}):      0,
		startTrace(t, &h, adminapi.Filter{Username: []string{"plant"}}):      1,
		startTrace(t, &h, adminapi.Filter{Username: []string{"office"}}):     0,
		startTrace(t, &h, adminapi.Filter{Source: []string{"192.0.2.0/24"}}): 1,
		startTrace(t, &h, adminapi.Filter{Source: []string{"198.*"}}):        0,
	}
	tapOf(&h, "pump").Trace(0, publish)
	for w, want := range wanted {
		if got := len(w.Take()); got != want {
			t.Errorf("%+v got %d lines", w.filter, got)
		}
	}
}

func TestAClientHasNoTapOnceItsTraceHasEnded(t *testing.T) {
	var h Hub
	w := startTrace(t, &h, adminapi.Filter{ClientID: []string{"pump"}})
	startTrace(t, &h, adminapi.Filter{ClientID: []string{"valve"}})
	h.Remove(w)
	if tapOf(&h, "pump") != nil || tapOf(&h, "valve") == nil {
		t.Error("the taps are not those of the trace that is left")
	}
}

func TestOneTraceTooManyIsRefusedUntilAnotherEnds(t *testing.T) {
	var h Hub
	var last *Watcher
	for range MaxWatchers {
		last = startTrace(t, &h, adminapi.Filter{})
	}
	if _, err := h.Add(adminapi.Filter{}); err == nil {
		t.Fatalf("%d traces are running", h.Watchers())
	}
	h.Remove(last)
	startTrace(t, &h, adminapi.Filter{})
}

func TestALineHasItsOwnClippedCopyOfAClientsText(t *testing.T) {
	var h Hub
	w := startTrace(t, &h, adminapi.Filter{})
	long := strings.Repeat("x", 2*plaintext.MaxClipped)
	step := publish
	step.Topic = []byte(long)
	tapOf(&h, long).Trace(0, step)
	clear(step.Topic)
	line := w.Take()[0]
	if want := plaintext.Clip(long); line.ClientID != want || line.Topic != want {
		t.Errorf("the line is %+v", line)
	}
}

func TestASlowReaderLosesOnlyItsOwnLinesAndIsToldHowMany(t *testing.T) {
	var h Hub
	slow := startTrace(t, &h, adminapi.Filter{})
	quick := startTrace(t, &h, adminapi.Filter{})
	tap := tapOf(&h, "pump")
	for range backlog + 3 {
		tap.Trace(0, publish)
		if lines := quick.Take(); len(lines) != 1 || lines[0].Packet != "PUBLISH" {
			t.Fatalf("the quick reader got %+v", lines)
		}
	}
	lines := slow.Take()
	last := lines[len(lines)-1]
	if len(lines) != backlog+1 || last.Action != adminapi.TraceLinesDropped || last.Lines != 3 || h.Dropped() != 3 {
		t.Errorf("%d lines end with %+v, and %d count as dropped", len(lines), last, h.Dropped())
	}
	tap.Trace(0, publish)
	if lines := slow.Take(); len(lines) != 1 || lines[0].Packet != "PUBLISH" {
		t.Errorf("having caught up, it got %+v", lines)
	}
}

func TestAStalledReaderCostsNoAllocation(t *testing.T) {
	var h Hub
	startTrace(t, &h, adminapi.Filter{})
	tap := tapOf(&h, "pump")
	for range backlog {
		tap.Trace(0, publish)
	}
	if allocations := testing.AllocsPerRun(100, func() { tap.Trace(0, publish) }); allocations != 0 {
		t.Errorf("%v allocations for a line", allocations)
	}
}

func TestEveryLineOfManyConnectionsIsReadOrCountedAsDropped(t *testing.T) {
	const connections = 4
	var h Hub
	w := startTrace(t, &h, adminapi.Filter{})
	var tracers sync.WaitGroup
	defer tracers.Wait()
	for range connections {
		tap := tapOf(&h, "pump")
		tracers.Go(func() {
			for range backlog {
				tap.Trace(0, publish)
			}
		})
	}
	missing := int64(connections * backlog)
	for missing > 0 {
		select {
		case <-w.Ready():
		case <-time.After(mqtttest.Patience):
			t.Fatalf("%d lines are missing", missing)
		}
		for _, line := range w.Take() {
			missing -= max(line.Lines, 1)
		}
	}
	if missing != 0 {
		t.Errorf("%d lines were counted twice", -missing)
	}
}
