package admin

import (
	"fmt"
	"net/http"
	"time"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/internal/figure"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

const (
	// Rates are measured over at least rateSpan, and ack times and what observe mode lets through over recentSpan.
	rateSpan   = 2 * time.Second
	recentSpan = 10 * time.Second
	// noticeableSilence is the least that is reported. A shorter one may be a single message on its way.
	noticeableSilence = time.Second
)

// moment is what one request knows of the server.
type moment struct {
	status      stats.Status
	subscribers []stats.Subscriber
	now         *stats.Sample
	samples     []*stats.Sample
	// connections is costly, and is called only if clients have to be named.
	connections func() []stats.Connection
}

func (p *pages) moment() *moment {
	status := p.source.Status()
	samples := status.Samples.All()
	now := p.counters.Sample(time.Now(), status.Addresses)
	return &moment{status: status, subscribers: p.source.Subscribers(), now: &now, samples: samples, connections: p.snapshot.get}
}

// before returns the newest sample that is at least span old, or else the oldest that there is.
func (m *moment) before(span time.Duration) *stats.Sample {
	found := m.now
	for i := len(m.samples) - 1; i >= 0 && m.now.At.Sub(found.At) < span; i-- {
		found = m.samples[i]
	}
	return found
}

// perSecond is the rate at which a counter has grown between two samples.
func perSecond(earlier, later *stats.Sample, counter func(*stats.Sample) int64) float64 {
	elapsed := later.At.Sub(earlier.At).Seconds()
	if elapsed <= 0 {
		return 0
	}
	return float64(counter(later)-counter(earlier)) / elapsed
}

func (m *moment) rate(counter func(*stats.Sample) int64) float64 {
	return perSecond(m.before(rateSpan), m.now, counter)
}

func (p *pages) summary(w http.ResponseWriter, _ *http.Request) {
	sendJSON(w, p.moment().summary())
}

func (m *moment) summary() adminapi.Summary {
	s := adminapi.Summary{
		Version:           m.status.Version,
		Started:           m.status.Started.UTC(),
		Behind:            m.furthestBehind(),
		Connected:         m.now.Connected,
		Unaccepted:        m.status.Unaccepted,
		ConnectsPerSecond: m.rate(func(s *stats.Sample) int64 { return s.Accepted }),
		ToBroker:          m.throughput(turn.Broker),
		ToClient:          m.throughput(turn.Client),
		MemoryUsed:        m.status.MemoryUsed,
		MemoryLimit:       m.status.MemoryLimit,
		Observing:         append([]string{}, m.status.Observing...),
	}
	s.Warnings, s.Advice = m.subscriberWarnings()
	s.Warnings = append(s.Warnings, warnings(&m.status)...)
	for i := range m.status.Addresses {
		s.Brokers = append(s.Brokers, m.broker(i))
	}
	for _, l := range m.status.Limits {
		s.Limits = append(s.Limits, adminapi.SharedLimit(l))
	}
	s.Holds, s.WouldHold = m.holds(s.Brokers, len(s.Advice) == 0)
	return s
}

func (m *moment) throughput(to turn.Side) adminapi.Throughput {
	return adminapi.Throughput{
		MessagesPerSecond: m.rate(func(s *stats.Sample) int64 { return s.Messages[to] }),
		BytesPerSecond:    m.rate(func(s *stats.Sample) int64 { return s.Bytes[to] }),
		InFlight:          m.now.InFlight[to],
		Held:              m.now.Held[to],
	}
}

func (m *moment) broker(i int) adminapi.BrokerHealth {
	a := &m.status.Addresses[i]
	b := adminapi.BrokerHealth{
		Broker:       adminapi.Broker{Upstream: a.Upstream, Address: a.Address, State: a.State},
		Trouble:      trouble(a),
		Protocol:     a.Protocol,
		DialFailures: a.DialFailures,
		Window:       a.Window,
		InFlight:     a.InFlight,
	}
	if a.Silence >= noticeableSilence {
		b.SilentSeconds = a.Silence.Seconds()
	}
	times := m.now.AckTimesSince(m.before(recentSpan), i)
	if b.IsAnswering() && times.Count() > 0 {
		b.AckTime = &adminapi.AckTime{
			Acks:          times.Count(),
			MedianSeconds: times.Quantile(0.5).Seconds(),
			P99Seconds:    times.Quantile(0.99).Seconds(),
		}
	}
	return b
}

// trouble says what is wrong with an address, if anything is.
func trouble(a *stats.Address) string {
	silence := figure.Seconds(a.Silence.Seconds())
	switch {
	case a.State == "down":
		return "It takes no connections. Check that the broker runs, and that sluice can reach it."
	case a.State == "looping":
		return "The address leads back to sluice itself, so no client is sent there. Correct the upstream's addresses."
	case a.Stalled:
		return fmt.Sprintf("It takes connections, but has answered nothing for %s. Look at the broker's process, disk and network.", silence)
	case a.Silence >= noticeableSilence:
		return fmt.Sprintf("It owes answers, and has given none for %s.", silence)
	case a.State == "recovering":
		return "It answers again after repeated failures. New clients prefer other addresses until it has stayed well."
	}
	return ""
}

func warnings(status *stats.Status) (all []string) {
	if status.Draining {
		all = append(all, "Sluice is draining, and accepts no new client.")
	}
	if status.ConfigStale {
		all = append(all, "The last reload failed. The previous configuration is in force, and the log says why.")
	}
	if status.MemoryUsed >= status.MemoryLimit {
		all = append(all, "All of memory_limit is in use. Senders with a backlog are not being read.")
	}
	if status.Cluster != nil && !status.Cluster.Reachable {
		all = append(all, "Redis is unreachable. This replica's shares no longer follow the load.")
	}
	return all
}
