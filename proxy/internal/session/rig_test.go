package session_test

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/environment"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/ledger"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/notice"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/account"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/backpressure"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

const (
	client = turn.Client
	broker = turn.Broker
)

var sides = [2]turn.Side{client, broker}

// site is a server without sockets, on a fake clock.
type site struct {
	cfg         *config.Config
	state       *session.ServerState
	shield      *shield.Shield
	counters    stats.Counters
	now         time.Duration
	transitions []session.Transition
}

func newSite(cfg *config.Config) *site {
	epoch := time.Unix(1_800_000_000, 0)
	s := &site{cfg: cfg, state: session.NewServerState(epoch, cfg.MemoryLimit), shield: shield.New(epoch), now: time.Second}
	s.shield.Configure(cfg)
	s.state.WatchTransitions(s.transitioned)
	return s
}

// transitioned holds every session of every test to the table of phases.
func (s *site) transitioned(transition session.Transition) {
	if !slices.Contains(session.Transitions(), transition) {
		panic(fmt.Sprintf("the table of phases does not allow %v", transition))
	}
	s.transitions = append(s.transitions, transition)
}

func plainConfig(protocol config.Protocol) *config.Config {
	p := policy.Default()
	return &config.Config{MemoryLimit: 256 << 20, Policies: policy.Set{Default: &p}, Upstreams: []config.Upstream{{
		Name: "broker", Addresses: []string{"broker:1883"}, Protocol: protocol, MaximumQoS: 2, AckTimeout: time.Minute,
		Properties: config.PropertiesDrop, Sessions: config.SessionsBroker, MaxInflight: 1024,
		AutoBackpressure: new(config.DefaultAutoBackpressure()),
	}}}
}

// rig is one session's driver and host.
type rig struct {
	*site
	id        string
	certified string // the username from a certificate
	refusal   session.Refusal
	policy    *policy.Policy // if it is not the default
	session   *session.Session
	seat      *shield.Seat
	turn      turn.Turn
	wants     turn.Wants
	woken     bool
	evicted   bool // the pool has asked for it
	dialled   bool // a dial is asked for and not yet answered
	routine   []notice.Notice
	stalled   [2]bool
	begun     [2][]byte // the start of a message that is being written
	ended     [2]turn.End
	reason    reason.Reason

	output  func(to turn.Side, packet []byte)
	called  func(call string)
	counted func(topic string, messages, bytes int)
}

func (s *site) newRig() *rig {
	r := &rig{site: s, output: func(turn.Side, []byte) {}, called: func(string) {}}
	r.session = session.New(r, s.state, &s.counters, s.now+10*time.Second, 10*time.Second)
	r.wants = r.session.Settle(r.begin())
	return r
}

func (r *rig) begin() *turn.Turn {
	t := &r.turn
	t.Now, t.End = r.now, [2]turn.End{}
	t.Out[client], t.Out[broker] = t.Out[client][:0], t.Out[broker][:0]
	return t
}

// end does what a driver does after an event.
func (r *rig) end() {
	t := &r.turn
	for _, side := range sides {
		if len(t.Out[side]) > 0 && r.ended[side] != turn.Stay {
			panic(fmt.Sprintf("output to the %v after its end: %x", side, t.Out[side]))
		}
		r.write(side, t.Out[side])
		if r.stalled[side] {
			t.Unsent[side] += len(t.Out[side])
		}
		if t.End[side] > r.ended[side] {
			r.ended[side] = t.End[side]
			r.output(side, nil)
		}
		if t.End[side] >= turn.Close {
			t.Unsent[side] = 0
		}
	}
	r.wants = r.session.Settle(t)
}

// write passes on the whole packets in a side's output. Only a message may be written in parts.
func (r *rig) write(to turn.Side, out []byte) {
	if r.begun[to] != nil {
		r.begun[to] = append(r.begun[to], out...)
		if h, _ := codec.ReadHeader(r.begun[to]); len(r.begun[to]) < h.Size() {
			return
		}
		out = r.begun[to]
		r.begun[to] = nil
	}
	for len(out) > 0 {
		h, err := codec.ReadHeader(out)
		switch {
		case err == nil && h.Size() <= len(out):
			r.output(to, out[:h.Size()])
			out = out[h.Size():]
		case err == nil && h.Type == codec.PUBLISH:
			r.begun[to] = append(make([]byte, 0, h.Size()), out...)
			return
		default:
			panic(fmt.Sprintf("output to the %v is not whole packets: %x", to, out))
		}
	}
}

func (r *rig) event(f func(t *turn.Turn)) {
	f(r.begin())
	r.end()
}

func (r *rig) receive(from turn.Side, data []byte) {
	r.session.Receive(r.begin(), from, data)
	r.end()
}

func (r *rig) eof(from turn.Side) { r.event(func(t *turn.Turn) { r.session.EOF(t, from, nil) }) }

func (r *rig) dial(record *ledger.Record) {
	r.dialled, r.ended[broker] = false, turn.Stay
	r.event(func(t *turn.Turn) { r.session.Dialled(t, record) })
}

func (r *rig) stall(side turn.Side, stalled bool) {
	if r.stalled[side] = stalled; !stalled && r.turn.Unsent[side] > 0 {
		r.turn.Unsent[side], r.woken = 0, true
	}
}

func (r *rig) due() bool { return r.woken || r.wants.Deadline != 0 && r.wants.Deadline <= r.now }

// tick runs the ticks that are due, and reports whether there were any.
func (r *rig) tick() (ran bool) {
	for n := 0; r.due(); n++ {
		if n == 1000 {
			panic("the session spins: its deadline stays in the past")
		}
		r.woken, ran = false, true
		r.event(r.session.Tick)
	}
	return ran
}

// wait lets time pass, stopping at each deadline.
func (r *rig) wait(d time.Duration) {
	end := r.now + d
	for r.tick(); r.wants.Deadline != 0 && r.wants.Deadline <= end; r.tick() {
		r.now = r.wants.Deadline
	}
	r.now = end
}

func (r *rig) reconfigure() {
	if r.seat != nil {
		r.seat.SetPolicy(policy.Client{}, r.currentPolicy())
	}
	r.event(func(t *turn.Turn) { r.session.Reconfigure(t, r.settings()) })
}

func (r *rig) status() (c stats.Connection) {
	r.session.Describe(r.now, &c)
	return c
}

func (r *rig) currentPolicy() *policy.Policy { return cmp.Or(r.policy, r.cfg.Policies.Default) }

func (r *rig) CertifiedUsername() string { return r.certified }

func (r *rig) Identify(*codec.Connect, string) (environment.Settings, session.Refusal) {
	return r.settings(), r.refusal
}

func (r *rig) settings() environment.Settings {
	return environment.Settings{Policy: r.currentPolicy(), Upstream: &r.cfg.Upstreams[0], Counters: &r.counters}
}

func (r *rig) Accepted(string) (flow.Shared, bool) {
	r.seat, _ = r.shield.Admit(context.Background(), shield.Applicant{Upstream: r.cfg.Upstreams[0].Name, Policy: r.currentPolicy(), Counters: &r.counters})
	return r.seat.Accept(r.cfg.Upstreams[0].Addresses[0], 1, 0, &r.counters, func() { r.woken = true })
}

func (r *rig) Resume(now time.Duration, settings backpressure.Settings, start backpressure.Start) *backpressure.Subscriber {
	return r.seat.Limiter().Publisher().Resume(now, backpressure.Client{ID: r.id, Reporter: r}, settings, start)
}

func (r *rig) Subscribe(now time.Duration, settings backpressure.Settings, persists bool) *backpressure.Subscriber {
	return r.seat.Limiter().Publisher().Subscribe(now, backpressure.Client{ID: r.id, Reporter: r}, settings, persists)
}

func (r *rig) ReportSubscriber(report backpressure.Report) {
	r.called([]string{
		account.Missed: fmt.Sprint("missed messages=", report.Messages), account.Found: "found", account.Braking: "braking", account.TooSlow: "too-slow",
		account.Overloaded: "overloaded", account.GaveUp: "gave-up-on-subscriber", account.BrokerSilent: "broker-silent",
		account.CaughtUp: "caught-up", account.TooManyFilters: "too-many-filters",
	}[report.Event])
}

func (r *rig) Notice(n notice.Notice, to turn.Side) {
	if n == notice.ResendStripped || n == notice.Overtook { // too common in transcripts for a line of their own
		r.routine = append(r.routine, n)
		return
	}
	names := []string{notice.WindowFull: "window-full", notice.WrittenOff: "written-off", notice.ReadOnEnded: "read-on-ended", notice.MemoryAwaited: "memory-awaited", notice.SlowFlush: "slow-flush"}
	r.called(fmt.Sprintf("%s to=%v", names[n], to))
}

func (r *rig) Count(_ turn.Side, topic []byte, messages, bytes int) {
	if r.counted != nil {
		r.counted(string(topic), messages, bytes)
	}
}

func (r *rig) Remember(record ledger.Record) {
	ends := "never"
	if !record.End.IsZero() {
		ends = record.End.Sub(r.state.Epoch.Add(r.now)).String()
	}
	r.called(fmt.Sprintf("remember ends=%s filters=%d", ends, len(record.Subscriptions)))
}

func (r *rig) GaveUp()                            { r.called("gave-up") }
func (r *rig) DroppedProperties(in codec.Type)    { r.called("dropped " + in.String()) }
func (r *rig) Wake()                              { r.woken = true }
func (r *rig) ConnectAnswered()                   {}
func (r *rig) Evict(string)                       { r.evicted = true }
func (r *rig) Ending(why reason.Reason, _ string) { r.reason = why }

// leftovers names the gauges and charges that are not zero.
func (s *site) leftovers() (names []string) {
	check := func(name string, n int64) {
		if n != 0 {
			names = append(names, fmt.Sprintf("%s=%d", name, n))
		}
	}
	check("memory", s.state.Memory.Used())
	for i := range s.counters.Flows {
		f := &s.counters.Flows[i]
		check("in flight", f.InFlight.Load())
		check("held", f.Held.Load())
		check("held bytes", f.HeldBytes.Load())
		check("paused", f.Paused.Load())
		for limit := range f.Waiting {
			check("waiting", f.Waiting[limit].Load())
		}
	}
	for _, limit := range s.shield.Status() {
		if strings.HasPrefix(limit.Setting, "max_inflight") {
			check("shared credit", int64(limit.InUse))
			check("shared waiters", int64(limit.Waiting))
		}
	}
	for _, lag := range s.shield.Subscribers(s.now) {
		check("lag", lag.Messages+lag.Bytes)
		check("reserved lag", lag.Reserved)
		check("lag waiters", int64(lag.Waiting))
	}
	return names
}
