package subscribers

import (
	"fmt"
	"strings"
	"time"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/internal/figure"
	"github.com/mqtt-sluice/sluice/internal/plaintext"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

const (
	orDenied = "The broker's ACL may also deny it some topics, which sluice cannot tell from a drop."
	ifAway   = "Only a longer queue at the broker (max_queued_messages in Mosquitto) keeps what comes while it is away."
)

// Advise explains what is wrong with each of some subscribers that are in trouble. All of the fixes can be used together.
func Advise(troubled []*stats.Subscriber, status *stats.Status) []adminapi.Advice {
	all := []adminapi.Advice{}
	fixes := fixer{status: status}
	for _, s := range troubled {
		a := adminapi.Advice{ClientID: s.Name, Warning: warning(s), Cause: cause(s, status.Policy(s.Policy))}
		a.Advice, a.Fix = cure(s, &fixes)
		if s.IsGroup && HasRecentLoss(s) {
			a.Cause += " What goes to members that do not connect through this sluice can look like loss."
		}
		all = append(all, a)
	}
	return all
}

func warning(s *stats.Subscriber) string {
	who := "Subscriber " + plaintext.Escape(s.Name)
	switch {
	case s.IsGroup:
		who = "Group " + plaintext.Escape(s.Name)
	case s.Name == "":
		who = "A subscriber without an identifier"
	}
	if !HasRecentLoss(s) {
		return fmt.Sprintf("%s is given up, %s behind. Publishers do not wait for it.", who, figure.Count(float64(s.Lag), "message"))
	}
	ago := max(s.SinceMissed.Round(time.Second), time.Second)
	return fmt.Sprintf("%s has missed %s, the last %s ago.", who, figure.Count(float64(s.Missed), "message"), figure.Seconds(ago.Seconds()))
}

// seemsDenied reports whether the broker has withheld everything. A queue that overflows still delivers what fits in it.
func seemsDenied(s *stats.Subscriber) bool { return s.Missed > 0 && s.Delivered == 0 }

// cause goes by the subscriber's present state, which may have changed since the loss. p may be nil.
func cause(s *stats.Subscriber, p *policy.Policy) string {
	switch {
	case seemsDenied(s):
		return "It has been delivered nothing at all, so the broker's ACL probably denies it these topics."
	case s.Observed:
		return "Its policy is in observe mode, so no publisher waits for it, and the broker drops what its queue cannot hold."
	case !s.Connected:
		return "It is not connected now. The broker drops what its queue cannot hold while a subscriber is slow or away. " + orDenied
	case s.Backpressure == stats.GivenUp && s.HasBlock:
		return "It finished no message for give_up_after, or the broker fell silent on its connection. " +
			"Until it has caught up, the broker may drop what its queue cannot hold."
	case s.Backpressure == stats.GivenUp:
		return "Publishers sent more than it takes for all of auto_backpressure's patience, or the broker fell silent on its connection. " +
			"Until it has caught up, the broker may drop what its queue cannot hold."
	case s.Backpressure == stats.Protected:
		return protectedCause(s, p)
	case s.Backpressure == stats.TooSlow:
		return tooSlowCause(s)
	case s.Backpressure == stats.Automatic:
		return "Publishers wait for it only while it is fast. It paused, was slow or was away, " +
			"and the broker dropped what its queue could not hold. " + orDenied
	case p != nil && p.NoBackpressure:
		return "Its policy has backpressure { enabled = false }, so the broker drops what its queue cannot hold. " + orDenied
	}
	return "Its upstream has auto_backpressure { enabled = false }, so the broker drops what its queue cannot hold. " + orDenied
}

func tooSlowCause(s *stats.Subscriber) string {
	speed := "It"
	if s.PerSecond > 0 {
		speed = fmt.Sprintf("At %s a second, it", figure.Count(s.PerSecond, "message"))
	}
	return speed + " is too slow for automatic backpressure, so publishers do not wait for it, and the broker drops what its queue cannot hold."
}

func protectedCause(s *stats.Subscriber, p *policy.Policy) string {
	causes := []string{
		fmt.Sprintf("the broker queues fewer than the %s that it may be behind", figure.Count(float64(s.MaxMessages), "message")),
		"the broker's ACL denies it some topics",
	}
	if p != nil && p.Backpressure != nil && len(p.Backpressure.Topics) > 0 {
		causes = append(causes, "the messages were not among its backpressure topics")
	}
	return "It has backpressure now. If it had that at the time, then " + strings.Join(causes, ", ") + ", or it was away or given up."
}

func cure(s *stats.Subscriber, fixes *fixer) (advice, fix string) {
	switch {
	case seemsDenied(s):
		return "Look at the broker's ACL and log. Let it read these topics, or narrow its filters. Backpressure does not help with this.", ""
	case s.HasBlock && s.Observed:
		return fixes.enforce(s)
	case s.HasBlock && !s.Connected:
		return ifAway, ""
	case s.HasBlock && s.Backpressure == stats.GivenUp:
		return fixes.waitLonger(s)
	case s.HasBlock:
		return fixes.lowerLimit(s)
	}
	advice, fix = fixes.protect(s)
	if !s.Connected || s.Backpressure == stats.Automatic {
		advice = ifAway + " " + advice
	}
	return advice, fix
}
