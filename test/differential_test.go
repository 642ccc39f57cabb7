package test

import (
	"flag"
	"fmt"
	"hash/crc32"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	. "github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// The differential test plays each script twice from one seed: at a broker, and through sluice at a second broker of
// that kind. It compares what the clients saw, so it needs no opinion on what a broker should do.

var seeds = flag.Int("seeds", 1, "how many seeds the differential test plays each script with")

// A setup is a broker, and the version that the clients speak.
type setup struct {
	broker  string
	version codec.Version
}

var setups = []setup{
	{"Mosquitto", codec.V31},
	{"Mosquitto", codec.V311},
	{"Mosquitto", codec.V5},
	{"Aedes", codec.V31},
	{"Aedes", codec.V311},
}

// An aspect is one thing that a client sees, such as the messages on a topic. Order counts only within an aspect.
type aspect struct{ client, subject string }

type observations map[aspect][]string

// stalls is where a script notes the wait that never ended.
var stalls = aspect{"the script", "stall"}

// A scriptRun is one playing of a script.
type scriptRun struct {
	setup
	t        *testing.T
	address  string
	proxied  bool
	prefix   string // of its topics and client identifiers, which keeps it apart from earlier runs at the same broker
	bytes    *rand.ChaCha8
	random   *rand.Rand
	patience time.Duration

	clients []*scriptedClient
	markers int
	stall   string
	running sync.WaitGroup
	over    chan struct{}
}

// expectStall shortens the waits through sluice, at the point where a script meets an exception that stalls it.
func (r *scriptRun) expectStall() {
	if r.proxied {
		r.patience = markerInterval
	}
}

// observe plays a script, and returns what its clients saw.
func (c comparison) observe(t *testing.T, sc script, seed int, proxied bool) observations {
	address := c.direct
	if proxied {
		address = c.proxied
	}
	var key [32]byte
	prefix := fmt.Sprintf("%08x", crc32.ChecksumIEEE(fmt.Append(nil, c.setup, sc.name, seed)))
	copy(key[:], prefix)
	source := rand.NewChaCha8(key)
	r := &scriptRun{
		setup:    c.setup,
		t:        t,
		address:  address,
		proxied:  proxied,
		prefix:   prefix,
		bytes:    source,
		random:   rand.New(source),
		patience: Patience,
		over:     make(chan struct{}),
	}
	sc.play(r)
	return r.finish()
}

// finish closes the clients, and returns what they saw.
func (r *scriptRun) finish() observations {
	for _, c := range r.clients {
		c.noteState()
	}
	seen := observations{}
	if r.stall != "" {
		seen[stalls] = []string{r.stall}
	}
	// Closing one client may send another a will, so the notes are taken first.
	for _, c := range r.clients {
		c.mu.Lock()
		maps.Copy(seen, c.seen)
		c.mu.Unlock()
	}
	close(r.over)
	for _, c := range r.clients {
		_ = c.peer.Close()
	}
	r.running.Wait()
	return seen
}

type difference struct {
	aspect
	direct, proxied []string
}

func (d difference) String() string {
	i := 0
	for i < min(len(d.direct), len(d.proxied)) && d.direct[i] == d.proxied[i] {
		i++
	}
	from := func(notes []string) []string { return notes[i:min(i+2, len(notes))] }
	return fmt.Sprintf("%s, %s: %d directly and %d through sluice; after %d alike, %q directly and %q through sluice",
		d.client, d.subject, len(d.direct), len(d.proxied), i, from(d.direct), from(d.proxied))
}

// A comparison has two brokers of one kind, with sluice before the second.
type comparison struct {
	setup
	direct, proxied string
}

func startComparison(t *testing.T, s setup, policy string) comparison {
	broker := aedes
	if onMosquitto(s) {
		broker = func(t *testing.T) string { return Mosquitto(t, defaultQueue).Address }
	}
	return comparison{s, broker(t), start(t, Config{Brokers: []string{broker(t)}, Policy: policy}).Address}
}

func (c comparison) differences(t *testing.T, sc script, seed int) (found []difference) {
	direct := c.observe(t, sc, seed, false)
	if direct[stalls] != nil {
		t.Fatalf("the script does not work without sluice: %s", direct[stalls])
	}
	proxied := c.observe(t, sc, seed, true)
	either := maps.Clone(direct)
	maps.Copy(either, proxied)
	for a := range either {
		if !slices.Equal(direct[a], proxied[a]) {
			found = append(found, difference{a, direct[a], proxied[a]})
		}
	}
	slices.SortFunc(found, func(a, b difference) int { return strings.Compare(a.String(), b.String()) })
	return found
}

// An exception is a difference that docs/guarantees.md admits to.
type exception struct {
	// words are in its entry on that page.
	words  string
	covers func(d difference) bool
}

// isCutShort reports whether the client saw the same through sluice, but not all of it.
func (d difference) isCutShort() bool {
	return len(d.proxied) < len(d.direct) && slices.Equal(d.proxied, d.direct[:len(d.proxied)])
}

func (d difference) isStall() bool { return d.aspect == stalls || d.isCutShort() }

var (
	resendIsStripped         = exception{"`retransmissions`", difference.isCutShort}
	heldMessagesAreOvertaken = exception{"overtake held messages", func(d difference) bool {
		return strings.HasPrefix(d.subject, "acks") || d.isCutShort()
	}}
	packetSizeIsLimited = exception{"`max_packet_size`", func(d difference) bool {
		return d.subject == "connection" || slices.Equal(d.proxied, []string{"0x95"}) || d.isCutShort()
	}}
	windowFills        = exception{"`to_client.window`", difference.isStall}
	releasesAreAwaited = exception{"withholds its PUBRELs", difference.isStall}

	// closeIsExplained covers a CONNACK 3, or a DISCONNECT 0x8E or 0x80, that only sluice sends. The close itself is another aspect.
	closeIsExplained = exception{"closes without a word, sluice", func(d difference) bool {
		isRefusal := d.subject == "CONNACK" && slices.Equal(d.proxied, []string{"code 0x03, flags 0"})
		isNotice := slices.Equal(d.proxied, []string{"0x8e"}) || slices.Equal(d.proxied, []string{"0x80"})
		return len(d.direct) == 0 && (isRefusal || isNotice)
	}}
)

// excuse returns the exception that covers a difference, or nil.
func excuse(sc script, d difference) *exception {
	if sc.exception != nil && sc.exception.covers(d) {
		return sc.exception
	}
	if closeIsExplained.covers(d) {
		return &closeIsExplained
	}
	return nil
}

func TestClientsSeeTheSameThroughSluiceAsDirectly(t *testing.T) {
	t.Parallel()
	for _, s := range setups {
		t.Run(fmt.Sprint(s.broker, " ", s.version), func(t *testing.T) {
			t.Parallel()
			c := startComparison(t, s, "")
			for _, sc := range scripts {
				if sc.fits != nil && !sc.fits(s) {
					continue
				}
				for seed := range *seeds {
					t.Run(fmt.Sprint(sc.name, "/seed ", seed), func(t *testing.T) { c.requireSame(t, s, sc, seed) })
				}
			}
		})
	}
}

func (c comparison) requireSame(t *testing.T, s setup, sc script, seed int) {
	found := c.differences(t, sc, seed)
	if slices.ContainsFunc(found, func(d difference) bool { return excuse(sc, d) == nil }) {
		// A broker that is kept off the CPU for a second can differ from itself, so a difference has to show twice.
		t.Logf("playing it again, after %v", found)
		found = startComparison(t, s, "").differences(t, sc, seed)
	}
	for _, d := range found {
		e := excuse(sc, d)
		if e == nil {
			t.Error(d)
		} else {
			t.Logf("excused by %q: %v", e.words, d)
		}
	}
}

func TestTheComparisonFindsWhatASettingChanges(t *testing.T) {
	t.Parallel()
	for _, harm := range []struct {
		setup  setup
		policy string
		script script
	}{
		{setup{"Mosquitto", codec.V31}, "strict = true", sloppyScript},
		{setup{"Mosquitto", codec.V5}, "to_client {\n window = 64\n}", wholeBurstScript},
	} {
		t.Run(harm.script.name, func(t *testing.T) {
			found := startComparison(t, harm.setup, harm.policy).differences(t, harm.script, 0)
			losesMessages := func(d difference) bool {
				return strings.HasPrefix(d.subject, "messages") && d.isCutShort() && excuse(harm.script, d) == nil
			}
			if !slices.ContainsFunc(found, losesMessages) {
				t.Errorf("no lost message is among the differences: %v", found)
			}
		})
	}
}

func TestEveryExcusedDifferenceIsInTheListOfExceptions(t *testing.T) {
	t.Parallel()
	page, err := os.ReadFile("../docs/guarantees.md")
	Check(t, err)
	_, list, _ := strings.Cut(string(page), "\n## Exceptions\n")
	list, _, _ = strings.Cut(list, "\n## ")
	excused := []*exception{&closeIsExplained}
	for _, sc := range scripts {
		excused = append(excused, sc.exception)
	}
	for _, e := range excused {
		if e != nil && !strings.Contains(list, e.words) {
			t.Errorf("the list of exceptions does not mention %q", e.words)
		}
	}
}
