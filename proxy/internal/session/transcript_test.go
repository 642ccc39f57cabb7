package session_test

import (
	"fmt"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/notice"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// TestTranscripts plays the conversations in testdata. Each begins with "== its name", and has these lines:
//
//	top|upstream|policy HCL        configuration; after the first packet it is a reload
//	open LEVEL words [| words]     a whole handshake, with the words of the CONNECT and of the CONNACK
//	client> PACKET, broker> PACKET input; also EOF, HANGUP, STALL, FLOW and BREAK, for what the socket does
//	client> PACKET first=N          only its first N bytes; "client> MORE" sends the rest, or the first=N of that
//	client< PACKET, broker< PACKET the next output, which must have these words and none marked with !; also SHUT and CLOSE
//	host< call, host> answer       what the session asks of its host, and what the host does
//	wait DURATION
//	check name=value...
//
// All output must be accounted for before the next input, so silence needs no line.
// Every conversation is played twice: with whole packets, and a byte at a time.
func TestTranscripts(t *testing.T) {
	for name, lines := range transcripts(t) {
		t.Run(name, func(t *testing.T) {
			play(t, lines, 1<<30)
			play(t, lines, 1)
		})
	}
}

func TestEveryTransitionInTheTableHasATranscript(t *testing.T) {
	var seen []session.Transition
	for _, lines := range transcripts(t) {
		seen = append(seen, play(t, lines, 1<<30).transitions...)
	}
	for _, transition := range session.Transitions() {
		if !slices.Contains(seen, transition) {
			t.Errorf("no transcript goes %v", transition)
		}
	}
}

// transcripts yields each conversation's name and lines.
func transcripts(t *testing.T) iter.Seq2[string, []string] {
	files, _ := filepath.Glob("testdata/*.txt")
	if len(files) == 0 {
		t.Fatal("no transcripts")
	}
	return func(yield func(string, []string) bool) {
		for _, file := range files {
			text, err := os.ReadFile(file)
			if err != nil {
				t.Fatal(err)
			}
			for _, script := range strings.Split("\n"+string(text), "\n== ")[1:] {
				lines := strings.Split(script, "\n")
				if !yield(filepath.Base(file)+"/"+lines[0], lines[1:]) {
					return
				}
			}
		}
	}
}

type conversation struct {
	*rig
	t        *testing.T
	line     string
	piece    int
	hcl      map[string]string
	versions [2]codec.Version
	pending  map[string][]string // output, by who is to read it
	withheld [2][]byte           // the rest of a packet that was sent with first=
	stored   []byte              // the last payload that the broker got
}

func play(t *testing.T, lines []string, piece int) *conversation {
	c := &conversation{t: t, piece: piece, hcl: map[string]string{}, pending: map[string][]string{}}
	for _, c.line = range lines {
		if fields := strings.Fields(c.line); len(fields) > 0 && fields[0] != "#" {
			c.step(fields[0], fields[1:])
		}
	}
	c.line = "the end"
	c.mustBeSilent()
	c.event(func(t *turn.Turn) { c.session.Abort(t, reason.Drain, "") })
	c.session.Free()
	if left := c.leftovers(); left != nil || c.counters.Connections.Load() != 0 {
		c.fail("left behind: %v", left)
	}
	return c
}

func (c *conversation) fail(format string, args ...any) {
	c.t.Fatalf("at %q: %.300s", c.line, fmt.Sprintf(format, args...))
}

func (c *conversation) load() *config.Config {
	path := filepath.Join(c.t.TempDir(), "sluice.hcl")
	upstream := c.hcl["upstream"]
	if !strings.Contains(upstream, "protocol") {
		upstream += "protocol = \"3.1.1\"\n"
	}
	text := fmt.Sprintf("%slistener \"mqtt\" {}\nupstream \"broker\" {\naddresses = [\"broker:1883\"]\n%s}\npolicy \"default\" {\n%s}\n",
		c.hcl["top"], upstream, c.hcl["policy"])
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		c.fail("%v", err)
	}
	cfg, diagnostics := config.Load(path)
	if diagnostics.HasErrors() {
		c.fail("%v", diagnostics)
	}
	return cfg
}

func (c *conversation) step(verb string, args []string) {
	if verb == "top" || verb == "upstream" || verb == "policy" {
		c.configure(verb, strings.ReplaceAll(strings.Join(args, " "), ";", "\n")+"\n")
		return
	}
	if c.rig == nil {
		c.rig = newSite(c.load()).newRig()
		c.output = c.record
		c.called = func(call string) { c.pending["host"] = append(c.pending["host"], call) }
	}
	if who, ok := strings.CutSuffix(verb, "<"); ok {
		c.expect(who, args)
		return
	}
	c.mustBeSilent()
	switch verb {
	case "open":
		c.open(args)
	case "client>":
		c.act(client, args[0], parseWords(args[1:]))
	case "broker>":
		c.act(broker, args[0], parseWords(args[1:]))
	case "host>":
		c.host(args[0], parseWords(args[1:]))
	case "wait":
		c.wait(c.duration(args[0]))
	case "check":
		c.check(parseWords(args))
	default:
		c.fail("no such line")
	}
	c.tick()
}

func (c *conversation) configure(block, text string) {
	if c.rig == nil {
		c.hcl[block] += text
		return
	}
	c.mustBeSilent()
	c.hcl[block] = text
	c.cfg = c.load()
	c.reconfigure()
}

func (c *conversation) duration(s string) time.Duration {
	d, err := time.ParseDuration(s)
	if err != nil {
		c.fail("%v", err)
	}
	return d
}

func (c *conversation) open(args []string) {
	hello, welcome, _ := strings.Cut(strings.Join(args, " "), "|")
	c.act(client, "CONNECT", parseWords(strings.Fields("level="+hello)))
	c.dial(nil)
	c.act(broker, "CONNACK", parseWords(strings.Fields(welcome)))
	c.expect("client", []string{"CONNACK", "code=0x0"})
	clear(c.pending)
}

func (c *conversation) act(side turn.Side, kind string, w words) {
	switch kind {
	case "EOF":
		c.eof(side)
	case "STALL", "FLOW":
		c.stall(side, kind == "STALL")
	case "HANGUP":
		c.turn.HungUp[side], c.woken = true, true
	case "BREAK":
		c.turn.Unsent[side] = 0
		c.event(func(t *turn.Turn) { c.session.WriteFailed(t, side, os.ErrClosed) })
	default:
		if w.has("level") {
			c.versions[side] = codec.Version(w.number("level", 0))
		}
		if w["payload"] == "STORED" {
			w["payload"] = string(c.stored)
		}
		data := encode(c.versions[side], kind, w)
		if kind == "MORE" {
			data = c.withheld[side]
		}
		cut := min(w.number("first", len(data)), len(data))
		data, c.withheld[side] = data[:cut], data[cut:]
		for len(data) > 0 && c.ended[side] < turn.Close {
			n := min(len(data), c.piece)
			c.receive(side, data[:n])
			data = data[n:]
		}
	}
}

func (c *conversation) record(to turn.Side, packet []byte) {
	line := map[turn.End]string{turn.Shut: "SHUT", turn.Close: "CLOSE", turn.Finish: "CLOSE", turn.Abort: "CLOSE"}[c.ended[to]]
	if packet != nil {
		kind, w, err := decode(c.versions[to], packet)
		if err != nil && c.versions[to] == codec.V5 {
			c.fail("the %v got %x: %v", to, packet, err)
		}
		if err != nil { // a sloppy packet is expected by its bytes
			c.pending[to.String()] = append(c.pending[to.String()], fmt.Sprintf("BYTES hex=%x", packet))
			return
		}
		if kind == codec.CONNECT {
			c.versions[to] = codec.Version(w.number("level", 0))
		}
		if to == broker && kind == codec.PUBLISH {
			c.stored = []byte(w["payload"])
		}
		line = kind.String()
		for name, value := range w {
			line += " " + name + "=" + strings.Join(strings.Fields(strings.ReplaceAll(value, "*", "")), "_")
		}
	}
	c.pending[to.String()] = append(c.pending[to.String()], line)
}

func (c *conversation) expect(who string, args []string) {
	if len(c.pending[who]) == 0 {
		c.fail("got silence")
	}
	line := c.pending[who][0]
	c.pending[who] = c.pending[who][1:]
	fields := strings.Fields(line)
	got, same := parseWords(fields[1:]), fields[0] == args[0]
	for name, want := range parseWords(args[1:]) {
		if absent, ok := strings.CutPrefix(name, "!"); ok {
			same = same && (!got.has(absent) || want != "" && got[absent] != want)
		} else {
			same = same && got.has(name) && got[name] == want
		}
	}
	if !same {
		c.fail("got %q", line)
	}
}

func (c *conversation) mustBeSilent() {
	for who, lines := range c.pending {
		if len(lines) > 0 {
			c.fail("the %s has yet to read %q", who, lines)
		}
	}
}

func (c *conversation) check(want words) {
	got := words{"reason": c.reason.String(), "state": c.status().State}
	got["flushing"] = fmt.Sprint(c.session.Standing().Flushing)
	got["noted_resend"] = fmt.Sprint(slices.Contains(c.routine, notice.ResendStripped))
	got["noted_overtaking"] = fmt.Sprint(slices.Contains(c.routine, notice.Overtook))
	got["lag"] = fmt.Sprint(c.status().LagMessages)
	for _, row := range c.shield.Subscribers(c.now) {
		got["due"] = fmt.Sprint(row.Lag)
		got["missed"] = fmt.Sprint(row.Missed)
	}
	got["memory"] = fmt.Sprint(c.state.Memory.Used())
	totals := map[string]int64{"properties_dropped": c.counters.PropertiesDropped.Load()}
	for _, side := range sides {
		f := &c.counters.Flows[side]
		got["reading_"+side.String()] = fmt.Sprint(c.wants.Read[side])
		got["mid_packet_"+side.String()] = fmt.Sprint(c.begun[side] != nil)
		got["to_"+side.String()] = c.status().Flows[side].HeldBy.String()
		got.set("window_to_"+side.String(), c.status().Flows[side].Window)
		totals["stripped"] += f.Stripped.Load()
		totals["written_off"] += f.WrittenOff.Load()
		totals["lowered"] += f.Lowered.Load()
		totals["rejected"] += f.Rejected.Load()
		totals["held"] += f.Held.Load()
		totals["in_flight"] += f.InFlight.Load()
		for why := range stats.Drops {
			totals["dropped_"+why.String()] += f.Dropped[why].Load()
		}
	}
	for l := range limit.All() {
		totals["observed_"+l.String()] = c.counters.Observed[l].Load()
	}
	for name, n := range totals {
		got.set(name, n)
	}
	for name, value := range want {
		if !got.has(name) || got[name] != value {
			c.fail("%s is %q", name, got[name])
		}
	}
}
