package session_test

import (
	"testing"
	"time"
)

// farBridge sends a backlog to a broker 20 ms away, and returns how long that takes and the most that was in flight.
func farBridge(t *testing.T, window int, qos byte, messages int) (took time.Duration, peak int, bridge *device) {
	p := newPlant(1, 1024, t.Fatalf)
	p.step = time.Millisecond
	p.rounds = 100
	p.distance = 10 * time.Millisecond
	bridge = p.add("bridge", nil)
	bridge.policy.ToBroker.Window = window
	bridge.rig.reconfigure()
	bridge.publish(messages, "out/a", qos, 10)
	began := p.now
	for bridge.acked < messages && p.now < began+time.Minute {
		p.run(p.step)
		peak = max(peak, bridge.rig.status().Flows[broker].InFlight)
	}
	return p.now - began, peak, bridge
}

func TestOneConnectionFillsTheLineAtQoS1AndStartsAnewAfterARest(t *testing.T) {
	took, peak, bridge := farBridge(t, 0, 1, 10_000)
	// With 16 in flight it would take 13 s.
	if took > 500*time.Millisecond || peak != 1024 {
		t.Errorf("it took %v, with up to %d in flight", took, peak)
	}
	bridge.plant.run(10 * time.Second)
	if window := bridge.rig.status().Flows[broker].Window; window != 16 {
		t.Errorf("after a rest the window is %d", window)
	}
}

func TestTheWindowStaysAsItIsAtQoS2AndWhereThePolicyNamesIt(t *testing.T) {
	if _, peak, _ := farBridge(t, 0, 2, 500); peak != 16 {
		t.Errorf("%d were in flight at QoS 2", peak)
	}
	if _, peak, _ := farBridge(t, 16, 1, 500); peak != 16 {
		t.Errorf("%d were in flight with a window of 16", peak)
	}
}

func TestAWindowThatHasGrownStillTakesOnly16AtQoS2(t *testing.T) {
	_, _, bridge := farBridge(t, 0, 1, 2000)
	bridge.publish(100, "out/a", 2, 10)
	bridge.plant.run(5 * time.Millisecond)
	if flow := bridge.rig.status().Flows[broker]; flow.InFlight != 16 || flow.Window <= 16 {
		t.Errorf("%+v", flow)
	}
}
