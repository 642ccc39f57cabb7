//go:build unix

package test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	. "github.com/mqtt-sluice/sluice/internal/mqtttest"
)

var soak = flag.Duration("soak", 3*time.Second, "how long the churn lasts")

func TestFaultsLoseNothingThatWasAcknowledged(t *testing.T) {
	t.Parallel()
	type site struct {
		broker    *Process
		sluice    *Sluice
		near, far *Link
	}
	for name, fault := range map[string]func(site){
		"sluice is killed":    func(s site) { s.sluice.Kill(); s.sluice.Restart() },
		"the broker restarts": func(s site) { s.broker.Stop(); s.broker.Restart() },
		"the broker freezes": func(s site) {
			earlier := s.sluice.Metric("sluice_closes_total", "broker_ack_timeout")
			s.broker.Signal(syscall.SIGSTOP)
			s.sluice.AwaitMetricAbove(earlier, "sluice_closes_total", "broker_ack_timeout")
			s.broker.Signal(syscall.SIGCONT)
		},
		"the clients' links are cut": func(s site) { s.near.Cut() },
		"the broker's links are cut": func(s site) { s.far.Cut() },
		"links are slow, and cut": func(s site) {
			s.near.Slow(5*time.Millisecond, 20_000)
			s.far.Slow(2*time.Millisecond, 0)
			s.near.Cut()
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := site{broker: Mosquitto(t, "")}
			s.far = NewLink(t, s.broker.Address)
			s.sluice = start(t, Config{
				Brokers: []string{s.far.Address}, Upstream: `ack_timeout = "1s"`, Policy: "to_broker {\nwindow = 4\n}\nto_client {\nwindow = 4\n}",
			})
			s.near = NewLink(t, s.sluice.Address)
			atLeastOnce, exactlyOnce := newStream(t, s.near.Address, s.near.Address, 1), newStream(t, s.near.Address, s.near.Address, 2)
			for range 3 {
				atLeastOnce.flow(100)
				exactlyOnce.flow(100)
				fault(s)
			}
			exactlyOnce.flow(100)
			atLeastOnce.finish(true)
			exactlyOnce.finish(false)
			same(t, "the fault was felt", exactlyOnce.connections.Load()+atLeastOnce.connections.Load() > 3, true)
		})
	}
}

// Paho Python 1.6 resends its whole backlog on reconnecting, and Mosquitto closes whoever exceeds 20 QoS 2 messages in flight.
func TestAWindowEndsPahoPythonsEndlessReconnect(t *testing.T) {
	t.Parallel()
	const count = 6000
	broker := mosquitto(t)
	reader := connect3(t, "tcp://"+broker, login{id: "reader"}, nil)
	reader.subscribe("backlog", 2)
	c := before(broker)
	c.Policy = "to_broker {\nwindow = 4\n}"
	s := start(t, c)
	writer := Start(t, "", exec.Command(python(t), "testdata/paho_client.py", "backlog", Port(s.Address), "backlog", strconv.Itoa(count)))
	// After a reconnect that fails, Paho forgets which messages had a PUBREC, and publishes them twice.
	// So it pauses for as long as sluice takes to start.
	for acknowledged := 1000; acknowledged < count; acknowledged += 1000 {
		writer.AwaitLog(fmt.Sprintf("paused at %d", acknowledged))
		s.Kill()
		s.Restart()
		writer.Signal(syscall.SIGHUP)
	}
	for _, n := range numbers(count) {
		same(t, "message", reader.next().payload, n)
	}
	same(t, "exit status", writer.Wait(), 0)
}

// It runs alone, because it measures memory.
func TestAFloodAtAStalledBrokerIsPushedBackAndLosesNothing(t *testing.T) {
	const count, size = 200_000, 1000
	for qos := range byte(2) {
		t.Run(fmt.Sprint("QoS ", qos), func(t *testing.T) {
			awake, whole, next := make(chan struct{}), make(chan struct{}), 0
			s := StartSluice(t, before(Sink(t, func(ctx context.Context, _ string, m *codec.Publish) {
				select {
				case <-awake:
				case <-ctx.Done():
				}
				if string(m.Topic) == fmt.Sprint(next) && len(m.Payload) == size {
					if next++; next == count {
						close(whole)
					}
				}
			})), binary(t, lean))
			p := Dial(t, s.Address, Hello(codec.V311, "flood"))
			idle := s.Memory("VmRSS")
			var ends sync.WaitGroup
			defer ends.Wait()
			defer p.Close()
			ends.Go(func() { (&Peer{Conn: p.Conn}).Receive(nil) })
			ends.Go(func() {
				for n, payload := 0, make([]byte, size); n < count && (n%50 != 0 || p.Flush() == nil); n++ {
					p.Publish(codec.Publish{Topic: fmt.Append(nil, n), QoS: qos, ID: uint16(n%65535 + 1), Payload: payload})
				}
				_ = p.Flush()
			})
			s.AwaitMetric(1, "sluice_paused_connections", "to_broker")
			close(awake)
			await(t, "every message, in order", whole)
			grown := (s.Memory("VmHWM") - idle) / mib
			if t.Logf("sluice grew by %.1f MiB", grown); grown >= 24 {
				t.Error("that is 24 MiB or more")
			}
		})
	}
}

// It runs alone, because it measures memory and takes most of the descriptors.
func TestFiveThousandBadClientsStayInsideTheMemoryLimit(t *testing.T) {
	const clients, limit = 5000, 16 * mib
	needDescriptors(t)
	filler := make([]byte, 60<<10)
	header := func(kind codec.Type, size int) []byte {
		return append(codec.Header{Type: kind, Remaining: size}.Append(nil), filler...)
	}
	backlog := (&codec.Publish{Topic: []byte("t"), Payload: filler, QoS: 1, ID: 1}).Append(nil, codec.V311)
	broker := Serve(t, func(_ context.Context, conn net.Conn) {
		p, id, ok := Welcome(conn)
		switch {
		case !ok:
		case id == "good":
			p.Receive(nil)
		case strings.HasPrefix(id, "deaf"): // the second copy waits for the first's identifier
			_, _ = conn.Write(append(backlog[:len(backlog):len(backlog)], backlog...))
			fallthrough
		default: // a Peer would make room for each huge packet that streams through
			_, _ = io.Copy(io.Discard, conn)
		}
	})
	for name, bad := range map[string]struct {
		id   string
		says []byte
	}{
		"never finish a CONNECT": {"", header(codec.CONNECT, 250<<10)},
		"announce huge packets":  {"huge", header(codec.PUBLISH, 15*mib)},
		"never read":             {"deaf", nil},
	} {
		t.Run(name, func(t *testing.T) {
			s := StartSluice(t, Config{Brokers: []string{broker}, Top: fmt.Sprint("memory_limit = ", limit), Listener: `connect_timeout = "5s"`}, binary(t, lean))
			idle := s.Memory("VmRSS")
			dialCrowd(t, s.Address, clients, func(i int, conn net.Conn) {
				if bad.id != "" {
					_, _ = Greet(conn, Hello(codec.V311, fmt.Sprint(bad.id, i)))
				}
				_ = conn.SetWriteDeadline(time.Now().Add(100 * time.Millisecond))
				_, _ = conn.Write(bad.says)
			})
			good := Dial(t, s.Address, Hello(codec.V5, "good"))
			for id := range uint16(100) {
				good.Publish(codec.Publish{Topic: []byte("t"), QoS: 1, ID: id + 1, Payload: filler[:500]})
				good.Expect(t, codec.PUBACK)
			}
			if bad.id == "" {
				s.AwaitMetricAbove(0, "sluice_log_suppressed_total")
			}
			// Unbounded, they would take 300 MiB. Each may have 16 KiB beyond the limit, and has state of its own.
			grown, lines := (s.Memory("VmHWM")-idle)/mib, strings.Count(s.Log(), "\n")
			if t.Logf("sluice grew by %.0f MiB, and logged %d lines", grown, lines); grown > allowedGrowth() || lines > 300 {
				t.Error("that is too much")
			}
		})
	}
}

// allowedGrowth is in MiB. Goroutines cost each connection their stacks.
func allowedGrowth() float64 {
	if driver, _ := syscall.Getenv("SLUICE_DRIVER"); driver == "goroutines" {
		return 300
	}
	return 140
}

func TestRunningOutOfDescriptorsIsSaidAndSurvived(t *testing.T) {
	t.Parallel()
	s := StartSluice(t, before(Sink(t, nil)), "sh", "-c", `ulimit -n 128 && GOMAXPROCS=2 exec "$0" "$@"`, binary(t, checked))
	earlier := Dial(t, s.Address, Hello(codec.V311, "earlier"))
	var idlers []net.Conn
	began := time.Now()
	for range 200 {
		conn, err := net.Dial("tcp", s.Address)
		Check(t, err)
		idlers = append(idlers, conn)
	}
	s.AwaitLog("out of file descriptors")
	for id := range uint16(200) {
		earlier.Publish(codec.Publish{Topic: []byte("t"), QoS: 1, ID: id + 1})
		earlier.Expect(t, codec.PUBACK)
	}
	for _, conn := range idlers {
		Check(t, conn.Close())
	}
	Eventually(t, "a new client to get in", func() bool {
		p, err := Connect(s.Address, Hello(codec.V311, "later"))
		return err == nil && p.Close() == nil
	})
	// A try comes 5 ms after the last at the soonest. One that spun would make thousands in that time.
	if tries, most := s.Metric("sluice_accept_errors_total"), float64(time.Since(began)/(5*time.Millisecond))+1; tries == 0 || tries > most {
		t.Errorf("%v accepts failed, of at most %v", tries, most)
	}
	same(t, "the broker is still up", s.Metric("sluice_broker_up"), 1)
}

// It runs alone, because it measures memory, and a busy machine would make fewer visits in its time.
func TestChurnLeavesNothingBehind(t *testing.T) {
	c := legacy(Mosquitto(t, "log_type error").Address, "properties = \"envelope\"\nsessions = \"local\"\nadaptive {}\nmessages_per_second = 20000")
	web := FreeAddress()
	c.Policy = "quota = \"q\"\nto_broker {\nwindow = 2\n}"
	c.Top = fmt.Sprintf("quota \"q\" {\nkey = \"username\"\nbytes_per_second = \"1MiB\"\n}\nlistener \"web\" {\naddress = %q\nwebsocket {}\n}", web)
	s := StartSluice(t, c, binary(t, lean))
	s.AwaitLog("listener=mqtt", "listener=web") // their goroutines start after the admin port's
	figures := func() (goroutines, descriptors float64) {
		return s.Metric("go_goroutines"), s.Metric("process_open_fds")
	}
	goroutines, descriptors := figures()
	heap := s.Metric("go_memstats_heap_alloc_bytes")

	var visits atomic.Int64
	end := time.Now().Add(*soak)
	crowd(8, func(worker int) {
		for random := rand.New(rand.NewPCG(1, uint64(worker))); time.Now().Before(end); time.Sleep(20 * time.Millisecond) {
			if err := visit(random, []string{s.Address, web}[min(visits.Add(1)%20/19, 1)]); err != nil && !errors.Is(err, errRefused) {
				t.Error(err)
				return
			}
		}
	})
	Eventually(t, "goroutines and descriptors to be as they began", func() bool {
		g, d := figures()
		return g <= goroutines+1 && d <= descriptors+1 && s.Metric("sluice_sockets") == 0 // one for a health check or a scrape
	})
	for _, gauge := range []string{"connections", "memory_used_bytes", "inflight_messages", "held_messages", "waiting_connections", "limit_waiting"} {
		s.AwaitMetric(0, "sluice_"+gauge)
	}
	s.AwaitMetric(0, "sluice_limit_in_use", `"max_inflight"`)
	after := s.Metric("go_memstats_heap_alloc_bytes")
	t.Logf("%d visits and %.0f messages; the heap went from %.1f to %.1f MiB", visits.Load(), s.Metric("sluice_messages_total"), heap/mib, after/mib)
	if after > heap+8*mib || s.Metric("sluice_messages_total") == 0 {
		t.Error("the heap has grown, or nothing crossed")
	}
}

var errRefused = errors.New("not let in")

// visit connects, makes some traffic, and leaves in one of several ways.
func visit(random *rand.Rand, address string) error {
	hello := Hello([]codec.Version{codec.V31, codec.V311, codec.V5}[random.IntN(3)], fmt.Sprint("c", random.IntN(100)))
	hello.HasUsername, hello.Username = true, fmt.Append(nil, random.IntN(50))
	if hello.Version == codec.V5 && random.IntN(2) == 0 {
		hello.CleanStart, hello.Properties = random.IntN(2) == 0, hello.Properties.WithNumber(codec.SessionExpiry, 2)
		hello.Will = &codec.Will{Topic: []byte("will"), Properties: codec.Properties(nil).WithNumber(codec.WillDelay, 1)}
	}
	conn, err := net.Dial("tcp", address)
	if err != nil {
		return err
	}
	p, err := Greet(conn, hello)
	if err != nil {
		return errRefused // taken over, or it spoke MQTT to the WebSocket port
	}
	defer p.Close()
	p.Subscribe(string(hello.ClientID), 1)
	for id := range uint16(random.IntN(30)) {
		p.Publish(codec.Publish{Topic: hello.ClientID, QoS: byte(random.IntN(2)), ID: id + 1, Payload: make([]byte, random.IntN(2000))})
	}
	p.Queue([][]byte{nil, {0xe0, 0}, {0x30, 0x7f, 0}, {0xff, 0}}[random.IntN(4)])
	_ = p.Flush()
	if random.IntN(2) == 0 {
		_ = p.SetDeadline(time.Now().Add(10 * time.Millisecond))
		p.Receive(nil)
	}
	return nil
}
