package route

import (
	"context"
	"errors"
	"net"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
)

const (
	// The pauses between dials that check a broker that is up, and one that is down.
	healthyPause = 3 * time.Second
	downPause    = time.Second
	// pingPause is how often the connections to a silent broker are asked to ping it.
	pingPause = time.Second
	// probeAfter is the silence after which the waiting connections may be what is dead, so that a new one is tried.
	probeAfter = 10 * time.Second
	// healthProbeTime allows for a slow login.
	healthProbeTime = 15 * time.Second
	probePause      = 2 * time.Second
)

// Connections is the server's connections, of which those to one address are picked by its Traffic.
type Connections interface {
	// Ping has a few of them ping the broker, and reports whether there were any that could.
	Ping(*Traffic) bool
	// Bypass tells them that new clients go to another address.
	Bypass(*Traffic)
}

// observe changes what is known of the address's health, and logs a change of its condition.
func (a *Address) observe(change func(*health), logFields ...any) health {
	a.mu.Lock()
	defer a.mu.Unlock()
	before := a.health.condition
	change(&a.health)
	a.health.judge()
	if a.health.condition != before {
		a.logCondition(logFields)
	}
	return a.health
}

func (a *Address) logCondition(fields []any) {
	log := a.brokers.log.With("address", a.name)
	switch a.health.condition {
	case up:
		log.Info("broker is up")
	case recovering:
		log.Info("broker is recovering: new clients prefer other addresses until it has stayed well", "for", a.health.probation)
	case stalled:
		log.Warn("broker is stalled: it owes answers, and has given none on any connection", "for", stallAfter)
	case down:
		log.Warn("broker is down", fields...)
	case looping:
		log.Error("the upstream is a loop: this address leads back to sluice itself, and gets no clients")
	}
}

func (a *Address) currentHealth() health {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.health
}

func (a *Address) condition() condition { return a.currentHealth().condition }

// Bypassed reports whether the address is stalled while another one serves its upstream.
func (a *Address) Bypassed() bool { return a.condition() == stalled && a.brokers.Ready() }

// watchTraffic samples the address's traffic until ctx ends. It gives a silent broker the chance to show that it is well,
// by a ping if possible, and otherwise by asking for a probe.
func (a *Address) watchTraffic(ctx context.Context, connections Connections, probes chan<- struct{}) {
	samples := time.NewTicker(samplePause)
	defer samples.Stop()
	var (
		pingedAt              time.Time
		pingable, wasBypassed bool
	)
	for {
		select {
		case <-ctx.Done():
			return
		case <-samples.C:
		}
		owed, answered := a.traffic.sample()
		h := a.observe(func(h *health) { h.sample(owed, answered) })
		if answered {
			a.trialDue.Store(false)
		}

		bypassed := a.Bypassed()
		if bypassed && !wasBypassed {
			connections.Bypass(a.traffic)
		}
		wasBypassed = bypassed

		if !h.isSuspect() || (!owed && !h.isStalled()) {
			continue
		}
		if time.Since(pingedAt) >= pingPause {
			pingedAt = time.Now()
			pingable = connections.Ping(a.traffic)
		}
		if a.needsProbe(h, owed, pingable) {
			select {
			case probes <- struct{}{}:
			default: // one is under way
			}
		}
	}
}

// needsProbe reports whether a silent broker is worth a connection of sluice's own.
// As long as a client waits for it, the answer to that client shows that it is back.
func (a *Address) needsProbe(h health, owed, pingable bool) bool {
	switch {
	case h.condition == down, h.condition == looping:
		return false
	case h.silence > probeAfter:
		return true
	case pingable:
		return false
	}
	// If only CONNECTs wait, the cause may be a slow login, which is no reason to send clients elsewhere.
	couldMoveClients := len(a.brokers.addresses) > 1
	return !owed || couldMoveClients
}

// serveProbes probes the broker each time that it is asked to, until ctx ends.
func (a *Address) serveProbes(ctx context.Context, probes <-chan struct{}) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-probes:
		}
		a.probeHealth(ctx)
		sleep(ctx, probePause)
	}
}

// probeHealth sends a CONNECT that any broker answers, if only with a refusal.
func (a *Address) probeHealth(ctx context.Context) {
	version := codec.V311
	switch a.brokers.cfg.Protocol {
	case config.Protocol31:
		version = codec.V31
	case config.Protocol5:
		version = codec.V5
	case config.ProtocolAuto:
		if detected := a.detectedVersion(); detected != 0 {
			version = detected
		}
	}
	a.traffic.BeginWait(0)
	defer a.traffic.EndWait(0)
	_, err := a.probe(ctx, version, healthProbeTime)
	// A balancer without a broker closes without a word, but so does a broker that wants credentials. Only a client can tell.
	a.trialDue.Store(errors.Is(err, errClosed))
}

// checkDials dials the broker at intervals until ctx ends.
func (a *Address) checkDials(ctx context.Context) {
	for ctx.Err() == nil {
		pause := downPause
		conn, err := a.connect(ctx)
		if err == nil {
			a.endCheck(ctx, conn)
			pause = healthyPause
		}
		sleep(ctx, pause)
	}
}

// endCheck closes a check's connection. Until the address has proved to be a broker, that also tests it for a loop through a relay.
func (a *Address) endCheck(ctx context.Context, conn net.Conn) {
	h := a.currentHealth()
	provedBroker := h.hasAnswered && !h.isSuspect() && !h.probeCameBack
	ownListener := a.leadsTo.Load() != nil // which the dial has judged
	if provedBroker || ownListener {
		_ = conn.Close()
		return
	}
	echoed := a.closesComeBack(ctx, conn)
	if echoed != h.probeCameBack {
		a.probeHealth(ctx)
	}
}

// sleep ends early if ctx does.
func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
