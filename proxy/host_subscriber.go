package proxy

import (
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/mqtt-sluice/sluice/internal/plaintext"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/account"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/backpressure"
)

// Resume implements session.Host.
func (h *host) Resume(now time.Duration, settings backpressure.Settings, start backpressure.Start) *backpressure.Subscriber {
	return h.entry.Seat().Limiter().Publisher().Resume(now, h.asSubscriber(), settings, start)
}

// Subscribe implements session.Host.
func (h *host) Subscribe(now time.Duration, settings backpressure.Settings, persists bool) *backpressure.Subscriber {
	return h.entry.Seat().Limiter().Publisher().Subscribe(now, h.asSubscriber(), settings, persists)
}

func (h *host) asSubscriber() backpressure.Client {
	return backpressure.Client{ID: h.entry.ID(), Username: h.client.Username, Reporter: h}
}

// subscriberLines has the log line of each event about a subscriber, and the setting to look at.
var subscriberLines = map[account.Event]struct {
	level            hclog.Level
	kind             event
	message, setting string
}{
	account.Missed: {hclog.Warn, subscriberMissed,
		"the broker took messages for a subscriber and never delivered them: it dropped or denied them; sluice status has the advice", "backpressure"},
	account.Found: {hclog.Info, subscriberFound,
		"messages that were reported as missed are coming after all: the broker, or the way to it, had stalled", ""},
	account.Braking: {hclog.Info, subscriberBraking,
		"publishers wait for a subscriber, so that the broker does not have to queue or drop their messages", "auto_backpressure"},
	account.TooSlow: {hclog.Info, subscriberTooSlow,
		"publishers no longer wait for a subscriber that is too slow or has hung, and the broker may drop or queue its messages", "auto_backpressure.min_rate"},
	account.Overloaded: {hclog.Warn, subscriberGivenUp,
		"publishers no longer wait for a subscriber, as they have long been sending more than it takes; the broker may drop or queue the rest", "auto_backpressure.patience"},
	account.GaveUp: {hclog.Warn, subscriberGivenUp,
		"publishers no longer wait for a subscriber that finishes no message, and the broker may drop or queue them", ""},
	account.BrokerSilent: {hclog.Warn, subscriberGivenUp,
		"publishers no longer wait for a subscriber, as the broker is silent on its connection", ""},
	account.CaughtUp: {hclog.Info, subscriberCaughtUp,
		"a subscriber has caught up, and publishers wait for it again", ""},
	account.TooManyFilters: {hclog.Warn, tooManyFilters,
		"a subscriber has more filters than sluice can follow, so its lag leaves some out", "memory_limit, or backpressure.topics"},
}

// ReportSubscriber implements backpressure.Reporter.
func (h *host) ReportSubscriber(r backpressure.Report) {
	line := subscriberLines[r.Event]
	fields := append(h.logFields(), "subscriber", plaintext.Escape(r.Name))
	isGivenUp := r.Event == account.GaveUp || r.Event == account.BrokerSilent
	switch block := h.policy.Backpressure; {
	case r.Event == account.Missed:
		fields = append(fields, "missed", r.Messages)
	case isGivenUp && block != nil:
		fields = append(fields, "give_up_after", block.GiveUpAfter)
	}
	if line.setting != "" {
		fields = append(fields, "setting", line.setting)
	}
	h.services.events.write(line.level, line.kind, line.message, fields...)
}
