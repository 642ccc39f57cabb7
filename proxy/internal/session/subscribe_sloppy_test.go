package session_test

import (
	"encoding/hex"
	"strings"
	"testing"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

// relayed plays some lines of a transcript and then a packet, and returns all that the other peer is sent.
// Transcripts cannot do this, as they take only well-formed output.
func relayed(t *testing.T, setup string, from turn.Side, packet string) (c *conversation, got string) {
	c = &conversation{t: t, piece: 1 << 30, hcl: map[string]string{}, pending: map[string][]string{}}
	for c.line = range strings.Lines(setup) {
		fields := strings.Fields(c.line)
		c.step(fields[0], fields[1:])
	}
	c.output = func(to turn.Side, packet []byte) {
		if to != from {
			got += hex.EncodeToString(packet)
		}
	}
	c.act(from, "BYTES", words{"hex": packet})
	return c, got
}

var sloppySubscribes = []struct {
	name, packet string
	underCap     string // what the broker gets with maximum_qos = 1, if it is not the packet
	owed         bool
}{
	{"identifier 0", "8206000000017402", "8206000000017401", true},
	{"QoS 3", "8206000100017403", "8206000100017401", true},
	{"reserved bits", "82060001000174f0", "8206000100017400", true},
	{"a good filter after a bad one", "820a00010001748000017502", "820a00010001740000017501", true},
	{"a trailing byte", "820700010001740102", "8206000100017401", true},
	{"a filter without its QoS", "8209000100017401000175", "8206000100017401", true},
	{"no filter", "82020001", "", false},
	{"half an identifier", "820100", "", false},
	{"UNSUBSCRIBE with identifier 0", "a2050000000174", "", true},
	{"UNSUBSCRIBE with a trailing byte", "a206000100017400", "", true},
	{"UNSUBSCRIBE without a filter", "a2020001", "", false},
}

func TestASloppySubscribeIsPassedOnUnderTheQoSCapUnlessThePolicyIsStrict(t *testing.T) {
	for _, s := range sloppySubscribes {
		t.Run(s.name, func(t *testing.T) {
			for _, open := range []string{"open 4", "open 3"} {
				if _, got := relayed(t, open, client, s.packet); got != s.packet {
					t.Errorf("after %s the broker got %s", open, got)
				}
			}
			want := s.packet
			if s.underCap != "" {
				want = s.underCap
			}
			if _, got := relayed(t, "policy maximum_qos = 1\nopen 4", client, s.packet); got != want {
				t.Errorf("under a cap the broker got %s", got)
			}
			if c, got := relayed(t, "policy strict = true\nopen 4", client, s.packet); got != "" || c.session.Standing().ClientConnected {
				t.Errorf("under a strict policy the broker got %q, or the client stayed", got)
			}
		})
	}
}

func TestASloppySubscribeIsOwedAnAnswerOnlyIfItHasAFilter(t *testing.T) {
	for _, s := range sloppySubscribes {
		c, _ := relayed(t, "open 4", client, s.packet)
		// An unanswered request is all that such a session has to charge memory for.
		idle, _ := relayed(t, "open 4", client, "")
		if owed := c.state.Memory.Used() > idle.state.Memory.Used(); owed != s.owed {
			t.Errorf("%s: an answer is owed: %v", s.name, owed)
		}
		if !s.owed {
			continue
		}
		emptyAnswer := map[string]string{"82": "9002", "a2": "b002"}[s.packet[:2]] + s.packet[4:8]
		c.act(broker, "BYTES", words{"hex": emptyAnswer})
		if c.state.Memory.Used() != idle.state.Memory.Used() {
			t.Errorf("%s: an answer is still owed", s.name)
		}
	}
}

func TestASloppySubackIsPassedOnOrMended(t *testing.T) {
	const (
		subscribed   = "\nclient> SUBSCRIBE id=1\nbroker< SUBSCRIBE"
		unsubscribed = "\nclient> UNSUBSCRIBE id=1\nbroker< UNSUBSCRIBE"
	)
	for _, c := range []struct{ setup, packet, want string }{
		{"open 4", "9003000001", "9003000001"},
		{"open 4", "9000", "9000"},
		{"open 4" + subscribed, "90020001", "90020001"},
		{"open 4" + unsubscribed, "b003000100", "b003000100"},
		{"policy strict = true\nopen 4" + subscribed, "90020001", ""},
		{"open 5" + subscribed, "90020001", "900400010080"},
		{"open 5" + unsubscribed, "b0030001ff", "b00400010000"},
		{"open 5" + subscribed, "9003000001", ""},
	} {
		if _, got := relayed(t, c.setup, broker, c.packet); got != c.want {
			t.Errorf("after %q, %s reached the client as %q", c.setup, c.packet, got)
		}
	}
}
