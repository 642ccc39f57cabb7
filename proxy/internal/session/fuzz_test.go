package session_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// A fuzz script is a run of steps: an operation, a length, and that many bytes.
const (
	opClient = iota
	opBroker
	opEOF
	opWait
	opStall
	opBreak
	opHost
	opReload
	ops
)

func fuzzConfig(bits uint32) *config.Config {
	pick := func(n uint32) int {
		defer func() { bits /= n }()
		return int(bits % n)
	}
	cfg := plainConfig([]config.Protocol{config.Protocol311, config.Protocol5, config.ProtocolAuto, config.Protocol31}[pick(4)])
	u, p := &cfg.Upstreams[0], cfg.Policies.Default
	u.Properties = []config.Properties{config.PropertiesDrop, config.PropertiesEnvelope, config.PropertiesReject}[pick(3)]
	u.Sessions = []config.Sessions{config.SessionsBroker, config.SessionsLocal}[pick(2)]
	u.MaxInflight, p.MaximumQoS, p.ReceiveMaximum = 3-pick(3), 2-pick(3), 3
	p.Mode = []policy.Mode{policy.Enforce, policy.Observe}[pick(2)]
	p.OnOverrun = []policy.Overrun{policy.OverrunHold, policy.OverrunDisconnect}[pick(2)]
	p.OnQoSViolation = []policy.Violation{policy.ViolationByVersion, policy.ViolationReject, policy.ViolationDowngrade}[pick(3)]
	p.ToBroker = policy.Direction{
		Window: 1 + pick(3), Buffer: 64, AckTimeout: time.Duration(pick(2)) * time.Minute,
		QoS0:            []policy.QoS0{policy.QoS0Pause, policy.QoS0Pass, policy.QoS0Drop}[pick(3)],
		Retransmissions: []policy.Retransmissions{policy.RetransmissionsStrip, policy.RetransmissionsPass}[pick(2)],
		Rates:           policy.Rates{MessagesPerSecond: float64(pick(2))},
	}
	p.ToClient = p.ToBroker
	cfg.MemoryLimit >>= 20 * pick(2)
	return cfg
}

func seedScript(v, upstream codec.Version, lines ...string) (script []byte) {
	for _, line := range lines {
		fields := strings.Fields(line)
		op, version := byte(opClient), v
		if fields[0] == "broker" {
			op, version = opBroker, upstream
		}
		raw := encode(version, fields[1], parseWords(fields[2:]))
		script = slices.Concat(script, []byte{op, byte(len(raw))}, raw)
	}
	return append(script, opWait, 20, opEOF, 0)
}

// FuzzSession lets both peers send anything at any time. Whatever happens, each gets only packets that it can read
// (or that a 3.x peer wrote), the session neither panics nor spins, and it leaves nothing behind.
func FuzzSession(f *testing.F) {
	talk := []string{
		"client CONNECT resume keep_alive=5 session_expiry=9 will=1 will_delay=3 alias_maximum=2 max_packet=90",
		"client PUBLISH id=1 qos=2 alias=1 user=u expiry=2", "broker CONNACK present",
		"client SUBSCRIBE id=2 filters=t,# options=13 sub_id=4", "client PUBLISH id=3 retain", "client PUBLISH qos=0",
		"client PUBLISH id=3 retain dup", "broker PUBREC id=1", "client PUBREL id=1", "broker PUBCOMP id=1",
		"broker SUBACK id=2 codes=0180", "broker PUBLISH id=1 qos=2", "broker PUBLISH id=2", "client PUBREC id=1 code=0x80",
		"broker PUBREL id=1", "broker PUBACK id=3", "client PINGREQ", "broker PINGRESP", "client UNSUBSCRIBE id=4",
		"broker UNSUBACK id=4", "client DISCONNECT code=4",
	}
	for _, v := range []codec.Version{codec.V31, codec.V311, codec.V5} {
		for bits := uint32(0); bits < 40000; bits += 1996 {
			f.Add(bits, seedScript(v, codec.V311, talk...))
		}
		f.Add(uint32(1), seedScript(v, max(v, codec.V311), talk...))
	}
	f.Fuzz(func(t *testing.T, bits uint32, script []byte) {
		r := newSite(fuzzConfig(bits)).newRig()
		var spoken codec.Version
		r.output = func(to turn.Side, packet []byte) {
			if packet == nil {
				return
			}
			v := map[string]codec.Version{"3.1": codec.V31, "5": codec.V5}[r.status().ClientProtocol]
			if to == broker {
				v = spoken
			}
			kind, w, err := decode(v, packet)
			mayBeSloppy := v != codec.V5 && r.status().ClientProtocol != "5" && !r.currentPolicy().Strict
			if err != nil && !mayBeSloppy {
				t.Fatalf("the %v got %x: %v", to, packet, err)
			}
			if kind == codec.CONNECT {
				spoken = codec.Version(max(w.number("level", 0), int(codec.V31)))
			}
		}
		var over [2]bool
		for len(script) >= 2 {
			op, n := script[0]%ops, int(script[1])
			script = script[2:]
			side := turn.Side(n & 1)
			if op <= opBroker {
				side = turn.Side(op)
			}
			live := !over[side] && r.ended[side] < turn.Close && (side == client || spoken != 0)
			switch {
			case op <= opBroker:
				n = min(n, len(script))
				if live && n > 0 {
					r.receive(side, slices.Clone(script[:n]))
				}
				script = script[n:]
			case op == opEOF && live:
				over[side] = true
				r.eof(side)
			case op == opWait:
				r.wait(time.Duration(n) * 300 * time.Millisecond)
			case op == opStall:
				r.stall(side, n&2 == 0)
			case op == opBreak && live:
				r.turn.Unsent[side] = 0
				r.event(func(t *turn.Turn) { r.session.WriteFailed(t, side, nil) })
			case op == opHost:
				r.event(func(t *turn.Turn) {
					[]func(){
						func() { r.session.Drain(t, t.Now+9*time.Second, n&4 == 0) },
						func() { r.session.CancelWill(t, n&4 == 0) },
						func() { t.HungUp[side] = true },
						func() { r.session.Abort(t, reason.MemoryLimit, "") },
					}[n&3]()
				})
			case op == opReload:
				r.cfg = fuzzConfig(bits + uint32(n)*24)
				r.reconfigure()
			}
			if r.tick(); r.dialled {
				over[broker] = false
				r.dial(nil)
			}
		}
		r.event(func(t *turn.Turn) { r.session.Abort(t, reason.Drain, "") })
		if r.session.Free(); r.leftovers() != nil {
			t.Fatalf("left behind: %v", r.leftovers())
		}
	})
}
