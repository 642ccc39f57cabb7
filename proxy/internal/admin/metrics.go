package admin

import (
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

var directions = [2]string{"to_client", "to_broker"}

// collector adds up the counters when they are scraped, so that traffic pays for no label.
// It describes nothing beforehand, which the registry allows.
type collector struct {
	source   Source
	counters *stats.Registry
	descs    sync.Map // by name
}

func newCollector(source Source, counters *stats.Registry) *collector {
	return &collector{source: source, counters: counters}
}

func (*collector) Describe(chan<- *prometheus.Desc) {}

// scrape is a place to write to, with labels in pairs of name and value.
type scrape struct {
	*collector
	out    chan<- prometheus.Metric
	labels []string
}

func (s scrape) with(labels ...string) scrape {
	s.labels = append(s.labels[:len(s.labels):len(s.labels)], labels...)
	return s
}

func (s scrape) describe(name, help string) (*prometheus.Desc, []string) {
	var names, values []string
	for i := 0; i < len(s.labels); i += 2 {
		names = append(names, s.labels[i])
		values = append(values, s.labels[i+1])
	}
	desc, ok := s.descs.Load(name)
	if !ok {
		desc, _ = s.descs.LoadOrStore(name, prometheus.NewDesc(name, help, names, nil))
	}
	return desc.(*prometheus.Desc), values
}

func (s scrape) gauge(name, help string, v float64) {
	desc, values := s.describe(name, help)
	s.out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, v, values...)
}

func (s scrape) counter(name, help string, v float64) {
	desc, values := s.describe(name, help)
	s.out <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, v, values...)
}

func (s scrape) histogram(name, help string, flows []*stats.Flow, of func(*stats.Flow) *stats.Histogram) {
	buckets := map[float64]uint64{}
	var count uint64
	for i := range stats.Buckets + 1 {
		count += uint64(sum(flows, func(f *stats.Flow) *atomic.Int64 { return &of(f).Counts[i] }))
		if i < stats.Buckets {
			buckets[stats.Bound(i).Seconds()] = count
		}
	}
	seconds := sum(flows, func(f *stats.Flow) *atomic.Int64 { return &of(f).Micros }) / 1e6
	desc, values := s.describe(name, help)
	s.out <- prometheus.MustNewConstHistogram(desc, count, seconds, buckets, values...)
}

func sum[T any](shards []*T, of func(*T) *atomic.Int64) (total float64) {
	for _, shard := range shards {
		total += float64(of(shard).Load())
	}
	return total
}

func flowsOf(shards []*stats.Counters, side int) (flows []*stats.Flow) {
	for _, c := range shards {
		flows = append(flows, &c.Flows[side])
	}
	return flows
}

func truth(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

func (c *collector) Collect(out chan<- prometheus.Metric) {
	s := scrape{collector: c, out: out}
	s.process(c.source.Status())
	totals := sumSubscribers(c.source.Subscribers())
	s.watch(c.source.WatchTotals())
	for name, shards := range c.counters.ByPolicy() {
		s := s.with("policy", name)
		for r := reason.None + 1; r < reason.Count; r++ {
			s.with("reason", r.String()).counter("sluice_closes_total", "Connections that ended, by reason.",
				sum(shards, func(c *stats.Counters) *atomic.Int64 { return &c.Closes[r] }))
		}
		if name != stats.NoPolicy {
			s.policy(shards)
			s.subscribers(totals[name], shards)
			s.backpressure(totals[name], shards)
		}
	}
}

func (s scrape) policy(shards []*stats.Counters) {
	type counters = stats.Counters
	s.gauge("sluice_connections", "Clients that the broker has accepted, and that are still connected.",
		sum(shards, func(c *counters) *atomic.Int64 { return &c.Connections }))
	s.counter("sluice_connections_accepted_total", "Clients that the broker accepted.",
		sum(shards, func(c *counters) *atomic.Int64 { return &c.Accepted }))
	s.counter("sluice_properties_dropped_total", "Packets that lost MQTT 5 properties or options on the way to a 3.x broker.",
		sum(shards, func(c *counters) *atomic.Int64 { return &c.PropertiesDropped }))
	for l := range limit.All() {
		if l.Observable() {
			s.with("limit", l.String()).counter("sluice_observed_total", "Times that observe mode let through what a limit would have stopped.",
				sum(shards, func(c *counters) *atomic.Int64 { return &c.Observed[l] }))
		}
	}
	for side, direction := range directions {
		s.with("direction", direction).flow(flowsOf(shards, side))
	}
}

func (s scrape) flow(flows []*stats.Flow) {
	type flow = stats.Flow
	for qos := range 3 {
		s.with("qos", strconv.Itoa(qos)).counter("sluice_messages_total", "Messages sent on.",
			sum(flows, func(f *flow) *atomic.Int64 { return &f.Messages[qos] }))
	}
	s.counter("sluice_bytes_total", "Bytes of all packets sent on.", sum(flows, func(f *flow) *atomic.Int64 { return &f.Bytes }))
	s.gauge("sluice_inflight_messages", "Messages that hold credit.", sum(flows, func(f *flow) *atomic.Int64 { return &f.InFlight }))
	s.gauge("sluice_held_messages", "Messages that wait in sluice.", sum(flows, func(f *flow) *atomic.Int64 { return &f.Held }))
	s.gauge("sluice_held_bytes", "Bytes of the messages that wait in sluice.", sum(flows, func(f *flow) *atomic.Int64 { return &f.HeldBytes }))
	s.gauge("sluice_paused_connections", "Connections whose sender is not being read.", sum(flows, func(f *flow) *atomic.Int64 { return &f.Paused }))
	s.counter("sluice_retransmissions_stripped_total", "Resent packets that were not sent on.",
		sum(flows, func(f *flow) *atomic.Int64 { return &f.Stripped }))
	s.counter("sluice_written_off_total", "Messages that their receiver never answered, and whose credit sluice took back.",
		sum(flows, func(f *flow) *atomic.Int64 { return &f.WrittenOff }))
	s.counter("sluice_rejected_total", "Messages that sluice answered with an error.", sum(flows, func(f *flow) *atomic.Int64 { return &f.Rejected }))
	s.counter("sluice_lowered_total", "Messages and wills sent on at a lower QoS.", sum(flows, func(f *flow) *atomic.Int64 { return &f.Lowered }))
	for l := range limit.All() {
		if !l.HoldsMessages() {
			continue
		}
		s := s.with("limit", l.String())
		s.gauge("sluice_waiting_connections", "Connections that a limit is holding now.",
			sum(flows, func(f *flow) *atomic.Int64 { return &f.Waiting[l] }))
		s.counter("sluice_delayed_total", "Messages that had to wait, by the limit in force when they came.",
			sum(flows, func(f *flow) *atomic.Int64 { return &f.Delayed[l] }))
	}
	for cause := range stats.Drops {
		s.with("cause", cause.String()).counter("sluice_dropped_total", "Messages that were not sent on.",
			sum(flows, func(f *flow) *atomic.Int64 { return &f.Dropped[cause] }))
	}
	s.histogram("sluice_hold_seconds", "How long held messages waited.", flows, func(f *flow) *stats.Histogram { return &f.HoldTime })
	s.histogram("sluice_ack_seconds", "From sending a message on to its receiver's first answer.", flows, func(f *flow) *stats.Histogram { return &f.AckTime })
}

func (s scrape) watch(totals adminapi.WatchTotals) {
	s.gauge("sluice_bans", "Bans in force.", float64(totals.Bans))
	s.gauge("sluice_flapping_paused_clients", "Identifiers that a flapping block refuses, or would in observe mode.", float64(totals.FlappingPaused))
	s.counter("sluice_flapping_observed_total", "CONNECTs that observe mode let in during a flapping pause.", float64(totals.FlappingObserved))
	s.gauge("sluice_traces", "Traces that are running.", float64(totals.Traces))
	s.counter("sluice_trace_lines_dropped_total", "Lines that a trace left out because its reader was slow.", float64(totals.TraceLinesDropped))
}

func (s scrape) process(st stats.Status) {
	s.with("version", st.Version).gauge("sluice_build_info", "Always 1.", 1)
	s.gauge("sluice_sockets", "Client connections in any state.", float64(st.Sockets))
	s.gauge("sluice_unaccepted_sockets", "Client connections that the broker has not accepted.", float64(st.Unaccepted))
	s.gauge("sluice_draining", "1 during the drain.", truth(st.Draining))
	s.gauge("sluice_memory_used_bytes", "Bytes that count against memory_limit.", float64(st.MemoryUsed))
	s.gauge("sluice_memory_limit_bytes", "The memory_limit in force.", float64(st.MemoryLimit))
	s.counter("sluice_reloads_total", "Reloads that were applied.", float64(st.Reloads))
	s.counter("sluice_reload_failures_total", "Reloads that failed.", float64(st.ReloadFailures))
	s.gauge("sluice_config_stale", "1 while the last reload has failed.", truth(st.ConfigStale))
	s.counter("sluice_accept_errors_total", "Failures to accept a client.", float64(st.AcceptErrors))
	s.counter("sluice_log_suppressed_total", "Log lines left out by the rate limit.", float64(st.LogSuppressed))
	for _, a := range st.Addresses {
		s := s.with("upstream", a.Upstream, "address", a.Address)
		s.gauge("sluice_broker_up", "1 unless the address is down, stalled or a loop.", truth(a.Healthy))
		s.gauge("sluice_broker_stalled", "1 while the address owes answers and gives none.", truth(a.Stalled))
		s.gauge("sluice_broker_silent_seconds", "For how long the address has owed answers and given none.", a.Silence.Seconds())
		s.counter("sluice_broker_dial_failures_total", "Dials for a client that failed.", float64(a.DialFailures))
		s.with("protocol", a.Protocol).gauge("sluice_broker_info", "Always 1.", 1)
	}
	for _, l := range st.Limits {
		s := s.with("kind", l.Kind, "name", l.Name, "address", l.Address, "setting", l.Setting)
		s.gauge("sluice_limit_configured", "A shared limit as it is set.", l.Configured)
		s.gauge("sluice_limit_current", "A shared limit after adaptation, and this replica's share of it.", l.Current)
		s.gauge("sluice_limit_in_use", "How much of a shared limit is in use.", l.InUse)
		s.gauge("sluice_limit_waiting", "Connections in line for a shared limit.", float64(l.Waiting))
	}
	if c := st.Cluster; c != nil {
		s.gauge("sluice_cluster_reachable", "1 if Redis answered the last call.", truth(c.Reachable))
		s.gauge("sluice_cluster_replicas", "Replicas with a lease, as last seen.", float64(c.Replicas))
		s.counter("sluice_cluster_errors_total", "Rounds of leases that failed.", float64(c.Errors))
	}
}
