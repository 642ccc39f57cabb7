package test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	. "github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// tally is a broker that counts whose messages it gets.
type tally struct {
	mu     sync.Mutex
	counts map[string]float64
	total  atomic.Int64
}

func (c *tally) serve(_ context.Context, clientID string, _ *codec.Publish) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.counts != nil {
		c.counts[clientID]++
		c.total.Add(1)
	}
}

// sample returns each client's part of the next so many messages.
func (c *tally) sample(t *testing.T, messages int64) map[string]float64 {
	counts := map[string]float64{}
	c.mu.Lock()
	c.counts = counts
	c.mu.Unlock()
	Eventually(t, "messages", func() bool { return c.total.Load() >= messages })
	c.mu.Lock()
	defer c.mu.Unlock()
	c.counts = nil
	for id := range counts {
		counts[id] /= float64(c.total.Load())
	}
	return counts
}

// It runs alone, because a client that waits for the CPU misses its turns.
func TestFloodsShareTheBrokerByWeightWhateverTheirVersion(t *testing.T) {
	var broker tally
	c := legacy(Sink(t, broker.serve), "max_inflight = 8")
	c.Top = "policy \"heavy\" {\nmatch { client_id = [\"heavy*\"] }\nweight = 3\n}"
	s := StartSluice(t, c, binary(t, lean))
	weights := map[string]float64{}
	for i := range 110 {
		id, weight := fmt.Sprint("light", i), 1.0
		if i >= 100 {
			id, weight = fmt.Sprint("heavy", i), 3
		}
		weights[id] = weight
		flood(t, s.Address, Hello([]codec.Version{codec.V311, codec.V5}[i%2], id))
	}
	shares := broker.sample(t, 60_000)
	for id, weight := range weights {
		if share := shares[id] * 130 / weight; share < 0.95 || share > 1.05 {
			t.Errorf("%s got %.2f of its due", id, share)
		}
	}
}

// It runs alone, because it measures a rate and takes most of the descriptors.
func TestFiveThousandClientsAtOnceGetInAtThePaceOrAreToldToComeBack(t *testing.T) {
	const clients, pace, burst = 5000, 500, 50
	needDescriptors(t)
	s := StartSluice(t, legacy(Sink(t, nil), fmt.Sprintf("connects_per_second = %d\nconnect_burst = %d\nconnect_wait = \"2s\"", pace, burst)), binary(t, lean))
	var (
		in, told atomic.Int64
		all      sync.WaitGroup
	)
	began := time.Now()
	dialCrowd(t, s.Address, clients, func(i int, conn net.Conn) {
		all.Go(func() {
			switch _, err := Greet(conn, Hello([]codec.Version{codec.V5, codec.V311}[i%2], fmt.Sprint(i))); {
			case err == nil:
				in.Add(1)
			case errors.Is(err, []Refusal{0x9F, 3}[i%2]):
				told.Add(1)
			default:
				t.Errorf("client %d: %v", i, err)
			}
		})
	})
	all.Wait()
	most := burst + pace*time.Since(began).Seconds()
	if t.Logf("%d got in, and %d were told to come back", in.Load(), told.Load()); in.Load() < pace || float64(in.Load()) > most {
		t.Errorf("the pace allows %.0f", most)
	}
	s.AwaitMetric(float64(told.Load()), "sluice_closes_total", "connect_rate")
}

func TestAClientThatGaveUpWaitingIsNotDialled(t *testing.T) {
	t.Parallel()
	dialled := make(chan string, 10)
	s := start(t, legacy(Serve(t, func(_ context.Context, conn net.Conn) {
		if p, id, ok := Welcome(conn); ok {
			dialled <- id
			p.Receive(nil)
		}
	}), "connects_per_second = 0.01\nconnect_wait = \"1h\""))
	Dial(t, s.Address, Hello(codec.V311, "first"))
	for _, id := range []string{"impatient", "one-breath"} {
		conn, err := net.Dial("tcp", s.Address)
		Check(t, err)
		p := &Peer{Conn: conn, Version: codec.V311}
		if p.Queue(new(Hello(codec.V311, id)).Append(nil)); id == "one-breath" {
			p.Publish(codec.Publish{Topic: []byte("t")})
		}
		Check(t, errors.Join(p.Flush(), p.Close()))
	}
	s.AwaitMetric(1, "sluice_closes_total", "client_closed")
	s.AwaitMetric(1, "sluice_limit_waiting", "connects_per_second")
	s.Reload(Config{Brokers: []string{listing(t, s, "client_id=first").Connections[0].Address}})
	same(t, "dialled", []string{<-dialled, await(t, "a dial", dialled)}, []string{"first", "one-breath"})
}

func TestATakeoverInheritsItsSeats(t *testing.T) {
	t.Parallel()
	c := legacy(Sink(t, nil), "max_connections = 1")
	c.Policy, c.Top = `quota = "q"`, "quota \"q\" {\nkey = \"username\"\nmax_connections = 1\n}"
	s := start(t, c)
	hello := Hello(codec.V5, "device")
	hello.HasUsername, hello.HasPassword, hello.Password = true, true, []byte("right")
	Dial(t, s.Address, hello)
	guess := hello
	guess.Password = []byte("wrong")
	_, err := Connect(s.Address, guess)
	same(t, "with another password", err, error(Refusal(0x89)))
	s.AwaitMetric(1, "sluice_sockets")
	Dial(t, s.Address, hello)
}

// It runs alone, because a broker that waits for the CPU does not keep up.
func TestDropModeDropsNothingWhileTheBrokerKeepsUp(t *testing.T) {
	c := legacy(Sink(t, nil), "")
	c.Policy = "to_broker {\nqos0 = \"drop\"\nbuffer = \"4KiB\"\n}"
	s := StartSluice(t, c, binary(t, lean))
	p := Dial(t, s.Address, Hello(codec.V311, "burst"))
	for range 100 { // more than sluice lets wait for a socket, and less than the socket takes
		p.Publish(codec.Publish{Topic: []byte("t"), Payload: make([]byte, 1000)})
	}
	p.Queue([]byte{0xc0, 0})
	p.Expect(t, codec.PINGRESP)
	same(t, "dropped", s.Metric("sluice_dropped_total"), 0)
}

func TestAQuotaBindsItsKeyAndNoOther(t *testing.T) {
	t.Parallel()
	c := legacy(Sink(t, nil), "")
	c.Policy, c.Top = `quota = "tenant"`, "quota \"tenant\" {\nkey = \"username\"\nmessages_per_second = 0.001\nburst = 3\nmax_connections = 2\n}"
	s := start(t, c)
	as := func(user, id string) codec.Connect {
		hello := Hello(codec.V5, id)
		hello.HasUsername, hello.Username = true, []byte(user)
		return hello
	}
	for id, hello := range []codec.Connect{as("a", "1"), as("a", "2"), as("b", "3")} {
		p := Dial(t, s.Address, hello)
		p.Publish(codec.Publish{Topic: []byte("t")})
		p.Publish(codec.Publish{Topic: []byte("t"), QoS: 1, ID: 1})
		if Check(t, p.Flush()); id != 1 {
			p.Expect(t, codec.PUBACK)
		}
	}
	s.AwaitMetric(1, "sluice_waiting_connections", "quota_rate")
	_, err := Connect(s.Address, as("a", "4"))
	same(t, "a third connection", err, error(Refusal(0x97)))
	s.AwaitMetric(5, "sluice_messages_total")

	c.Policy += "\nmode = \"observe\""
	s.Reload(c)
	Dial(t, s.Address, as("a", "4"))
	s.AwaitMetric(6, "sluice_messages_total")
	s.AwaitMetric(2, "sluice_observed_total", "quota_")
}
