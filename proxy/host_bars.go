package proxy

import (
	"fmt"
	"time"

	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/admission/ban"
	"github.com/mqtt-sluice/sluice/proxy/internal/admission/flapping"
	"github.com/mqtt-sluice/sluice/proxy/internal/session"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// checkBars says why a CONNECT is refused before any dial: a policy's deny, a ban, or a pause for flapping.
func (h *host) checkBars() session.Refusal {
	if h.policy.Deny {
		return session.Refusal{Reason: reason.Banned, Detail: h.explainDenial()}
	}
	if b := h.services.bans.Find(h.client); b != nil {
		return session.Refusal{Reason: reason.Banned, Detail: explainBan(b)}
	}
	if !h.guardsFlapping() {
		return session.Refusal{}
	}
	refused := h.services.flapping.Refuses(time.Now(), h.flappingKey(), h.policy.Mode)
	if !refused {
		return session.Refusal{}
	}
	f := h.policy.Flapping
	detail := fmt.Sprintf("accepted %d times within %v, so its policy's flapping block refuses it for %v", f.Connects, f.Per, f.Pause)
	return session.Refusal{Reason: reason.Flapping, Detail: detail}
}

func (h *host) explainDenial() string {
	return fmt.Sprintf("policy %q has deny = true", h.policy.Name)
}

func explainBan(b *ban.Ban) string { return "banned until " + b.Until.UTC().Format(time.RFC3339) }

// guardsFlapping is false for a client without an identifier, as it is given a new one each time.
func (h *host) guardsFlapping() bool { return h.policy.Flapping != nil && h.client.ID != "" }

func (h *host) flappingKey() flapping.Client {
	return flapping.Client{Upstream: h.listener.upstream.cfg.Name, Username: h.client.Username, ID: h.client.ID}
}

// countAcceptance is called when the broker has accepted the client. A CONNECT that it refuses could be anybody's.
func (h *host) countAcceptance() {
	if !h.guardsFlapping() {
		return
	}
	f := h.policy.Flapping
	paused := h.services.flapping.Accepted(time.Now(), h.flappingKey(), *f, h.policy.Mode)
	if !paused {
		return
	}
	message := "a client reconnects too often, and is refused for a while"
	if h.policy.Mode == policy.Observe {
		message = "a client reconnects too often, and would be refused for a while if its policy were enforced"
	}
	fields := append(h.logFields(), "setting", "flapping", "connects", f.Connects, "per", f.Per, "pause", f.Pause)
	h.services.events.warn(flappingPaused, message, fields...)
}
