package route

import (
	"context"
	"errors"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
)

const (
	// recheckPause is how long a broker is taken to be old before one client tries MQTT 5 again.
	recheckPause     = 5 * time.Minute
	versionProbeTime = 5 * time.Second
	// trustTime is how long an answer in a version shows that a close is not about that version.
	trustTime = time.Minute
	// confirmingProbes is how many probes in a row a broker must close on to confirm that it is old.
	// A balancer that takes turns between live and dead brokers would pass one of them on.
	confirmingProbes = 3
)

func (a *Address) detectedVersion() codec.Version { return codec.Version(a.detected.Load()) }

// Newest returns the newest version to try for the next client.
func (a *Address) Newest() codec.Version {
	switch a.brokers.cfg.Protocol {
	case config.Protocol31:
		return codec.V31
	case config.Protocol311:
		return codec.V311
	case config.Protocol5:
		return codec.V5
	}
	detected := a.detectedVersion()
	if detected == 0 || detected == codec.V5 {
		return codec.V5
	}
	recheck := a.claimRecheck()
	if recheck {
		return codec.V5
	}
	return detected
}

// claimRecheck reports whether it is time to try MQTT 5 again, and if so sets the next time.
// Of several callers at once, only one gets true.
func (a *Address) claimRecheck() bool {
	due := a.recheckAt.Load()
	now := time.Now()
	if now.Before(*due) {
		return false
	}
	next := now.Add(recheckPause)
	return a.recheckAt.CompareAndSwap(due, &next)
}

// Learn records the version in which the broker has answered, having refused any newer one in so many words.
func (a *Address) Learn(v codec.Version) {
	a.seemsOld.Store(false)
	a.confirmedOld.Store(false)
	a.recheckAt.Store(new(time.Now().Add(recheckPause)))
	a.noteSpoke()
	previous := codec.Version(a.detected.Swap(uint32(v)))
	if previous != v {
		a.brokers.log.Info("detected the broker's protocol", "address", a.name, "protocol", v.String())
	}
}

func (a *Address) noteSpoke() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.health.spokeAt = time.Now()
}

// Infer records that the broker has answered in v, after it closed on a newer version without a word. A broker that
// was just restarting behind a balancer does that too. So the first time teaches nothing, and v is learnt only if
// the broker, having been seen to work, closes on the newer version again.
func (a *Address) Infer(v codec.Version) {
	detected := a.detectedVersion()
	switch {
	case detected > v:
	case detected != 0, a.confirmedOld.Load():
		a.Learn(v)
	default:
		a.seemsOld.Store(true)
	}
}

func (a *Address) protocol() string {
	if v := a.detectedVersion(); v != 0 && a.brokers.cfg.Protocol == config.ProtocolAuto {
		return v.String()
	}
	return string(a.brokers.cfg.Protocol)
}

// Speaks reports whether a broker that has closed on a client's CONNECT speaks that CONNECT's version all the same.
// If it has lately answered in that version, it does. Otherwise it is probed, and concurrent callers share the probes.
func (a *Address) Speaks(ctx context.Context, v codec.Version) (bool, error) {
	find := a.probeVersion
	if a.detectedVersion() >= v {
		if time.Since(a.currentHealth().spokeAt) < trustTime {
			return true, nil
		}
		find = a.stillSpeaks
	}
	speaks, err, _ := a.versionProbes.Do(v.String(), func() (any, error) { return find(context.WithoutCancel(ctx), v) })
	return speaks.(bool), err
}

// stillSpeaks finds out whether a broker has been replaced by an older one, and if so forgets its version. The proof is
// that it answers in an older version and then closes on v. One that closes on everything is only full or restarting.
func (a *Address) stillSpeaks(ctx context.Context, v codec.Version) (bool, error) {
	if !a.answersBelow(ctx, v) {
		return true, nil
	}
	a.seemsOld.Store(true)
	speaks, err := a.probeVersion(ctx, v)
	switch {
	case err != nil:
	case speaks:
		a.noteSpoke()
	default:
		a.detected.Store(0)
	}
	return speaks, err
}

// answersBelow reports whether the broker sends any CONNACK to a probe in a version that is older than v.
func (a *Address) answersBelow(ctx context.Context, v codec.Version) bool {
	for older := v - 1; older >= codec.V31; older-- {
		_, err := a.probe(ctx, older, versionProbeTime)
		if !errors.Is(err, errClosed) {
			return err == nil
		}
	}
	return false
}

func (a *Address) probeVersion(ctx context.Context, v codec.Version) (speaks bool, err error) {
	confirming := a.seemsOld.Load()
	probes := 1
	if confirming {
		probes = confirmingProbes
	}
	for range probes {
		speaks, err = a.probe(ctx, v, versionProbeTime)
		if err != nil && !errors.Is(err, errClosed) {
			return false, err
		}
		if speaks {
			if v == codec.V5 { // an answer in 3.1.1 leaves open whether the broker speaks MQTT 5
				a.Learn(v)
			}
			return true, nil
		}
	}
	a.confirmedOld.Store(confirming)
	return false, nil
}
