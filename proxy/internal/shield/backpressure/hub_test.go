package backpressure_test

import (
	"fmt"
	"runtime"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/account"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/backpressure"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

const (
	now  = time.Second
	mib  = 1 << 20
	ever = 1000 * time.Hour
)

type site struct {
	*backpressure.Hub
	upstream config.Upstream
	settings backpressure.Settings
}

func newSite(memoryLimit int64) *site {
	s := &site{Hub: backpressure.NewHub()}
	s.Configure(&s.upstream, memoryLimit, false)
	s.settings = backpressure.Settings{Policy: new(policy.Default()), Counters: new(stats.Counters)}
	return s
}

// connection is a client, which can be both a publisher and a subscriber.
type connection struct {
	backpressure.Publisher
	subscriber *backpressure.Subscriber
	events     []account.Event
}

func (c *connection) ReportSubscriber(r backpressure.Report) { c.events = append(c.events, r.Event) }

// connect accepts a client whose session the broker would keep.
func (s *site) connect(id string, start backpressure.Start, filters ...string) *connection {
	c := &connection{Publisher: s.NewPublisher(len(id), func() {})}
	client := backpressure.Client{ID: id, Reporter: c}
	c.subscriber = c.Resume(now, client, s.settings, start)
	if c.subscriber == nil && len(filters) > 0 {
		c.subscriber = c.Subscribe(now, client, s.settings, true)
	}
	for _, filter := range filters {
		c.subscriber.Subscribed(now, filter, backpressure.Options{QoS: 1})
	}
	return c
}

func content(topic string, number int) backpressure.Content {
	payload := fmt.Append(nil, number)
	return backpressure.Content{Topic: []byte(topic), Payload: payload, PayloadSize: len(payload)}
}

func (c *connection) send(topic string, number int, qos byte) limit.Limit {
	m := backpressure.Message{Content: content(topic, number), QoS: qos, ID: 1}
	met := c.Send(now, credit.Request{Size: 100, Ready: 1, Acked: qos > 0}, &m, func() limit.Limit { return limit.None })
	if met == limit.None && qos > 0 {
		c.Answered(now, 1, 0)
	}
	return met
}

func (s *site) row(t *testing.T, name string) stats.Subscriber {
	t.Helper()
	all := s.Status(now)
	i := slices.IndexFunc(all, func(row stats.Subscriber) bool { return row.Name == name })
	if i < 0 {
		t.Fatalf("no row for %s in %+v", name, all)
	}
	return all[i]
}

// heapGrowth is how much more is live after some work than before it.
func heapGrowth(work func()) int64 {
	live := func() int64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return int64(m.HeapAlloc)
	}
	before := live()
	work()
	return live() - before
}

func TestAnIdleDeviceWithOneFilterCostsUnder520Bytes(t *testing.T) {
	const devices = 10_000
	s := newSite(256 * mib)
	all := make([]*connection, devices)
	clients := make([]backpressure.Client, devices)
	for i := range all {
		clients[i].ID = fmt.Sprint("device-", i)
		all[i] = s.connect(clients[i].ID, backpressure.Clean)
	}
	grown := heapGrowth(func() {
		for i, c := range all {
			c.subscriber = c.Subscribe(now, clients[i], s.settings, true)
			c.subscriber.Subscribed(now, fmt.Sprintf("fleet/device-%d/commands/#", i), backpressure.Options{})
		}
	})
	if each := grown / devices; each > 520 {
		t.Errorf("each costs %d bytes", each)
	}
	runtime.KeepAlive(all)
	runtime.KeepAlive(clients)
}

func TestFiltersStayWithinTheirPartOfMemoryLimit(t *testing.T) {
	s := newSite(32 * mib)
	var all []*connection
	grown := heapGrowth(func() {
		for i := range 10 {
			c := s.connect(fmt.Sprint(i), backpressure.Clean, "first")
			for n := range 10_000 {
				c.subscriber.Subscribed(now, fmt.Sprintf("site/%d/%d/+/power", i, n), backpressure.Options{})
			}
			if told := slices.Contains(c.events, account.TooManyFilters); i == 9 && !told {
				t.Error("the filters that are left out are not reported")
			}
			c.events = nil
			all = append(all, c)
		}
	})
	if grown > 8*mib {
		t.Errorf("100,000 filters take %d bytes", grown)
	}
	if late := s.connect("late", backpressure.Clean, "a", "b"); len(s.row(t, "late").Filters) != 2 || late.events != nil {
		t.Error("a device's own few filters no longer fit")
	}
	runtime.KeepAlive(all)
}

func TestASubscriberAMillionBehindTakesAFewMebibytes(t *testing.T) {
	const messages = 1_000_000
	s := newSite(256 * mib)
	s.connect("reader", backpressure.Clean, "t")
	sender := s.connect("sender", backpressure.Clean)
	grown := heapGrowth(func() {
		for n := range messages {
			sender.send("t", n, 0)
		}
	})
	if lag := s.row(t, "reader").Lag; grown > 7*mib || lag != messages {
		t.Errorf("a lag of %d takes %d bytes", lag, grown)
	}
}

func TestSessionsThatNeverReturnStayWithinTheirPartOfMemoryLimit(t *testing.T) {
	const sessions = 50_000
	s := newSite(16 * mib)
	sender := s.connect("sender", backpressure.Clean)
	grown := heapGrowth(func() {
		for i := range sessions {
			s.connect(fmt.Sprint("device-", i), backpressure.Clean, fmt.Sprint("commands/", i), "all").subscriber.Close(now, ever)
			if i%1000 == 0 {
				for n := range 50 {
					sender.send("all", n, 1)
				}
			}
		}
	})
	if grown > 4*mib {
		t.Errorf("they take %d bytes", grown)
	}
	sender.send("all", 0, 1)
	if newest := s.row(t, fmt.Sprint("device-", sessions-1)); newest.Connected || newest.Lag != 1 {
		t.Errorf("the newest is shown as %+v", newest)
	}
}

func TestOnlyASessionThatIsResumedKeepsItsFiltersAndItsLag(t *testing.T) {
	for start, want := range map[backpressure.Start]string{
		backpressure.Resumed: "[t u] 1", backpressure.Lost: "[u] 1", backpressure.Clean: "[u] 0",
	} {
		for _, hasLeft := range []bool{true, false} {
			s := newSite(256 * mib)
			old := s.connect("reader", backpressure.Clean, "t")
			s.connect("sender", backpressure.Clean).send("t", 1, 1)
			if hasLeft {
				old.subscriber.Close(now, ever)
			}
			s.connect("reader", start, "u")
			if !hasLeft { // the broker's close of the old connection is noticed late
				old.subscriber.Close(now, ever)
			}
			row := s.row(t, "reader")
			if got := fmt.Sprint(row.Filters, row.Lag); got != want || !row.Connected || len(s.Status(now)) != 1 {
				t.Errorf("start %d, has left %t: %+v", start, hasLeft, s.Status(now))
			}
		}
	}
}

func TestASessionIsForgottenWhenItExpires(t *testing.T) {
	s := newSite(256 * mib)
	s.connect("clean", backpressure.Clean, "t").subscriber.Close(now, 0)
	s.connect("kept", backpressure.Clean, "t", "$share/g/t").subscriber.Close(now, time.Minute)
	s.Sweep(now + 59*time.Second)
	if all := s.Status(now); len(all) != 2 {
		t.Errorf("before it expires: %+v", all)
	}
	s.Sweep(now + time.Minute)
	if all := s.Status(now); len(all) != 0 || s.connect("sender", backpressure.Clean).MayMatch() {
		t.Errorf("afterwards: %+v", all)
	}
}

func TestAPublisherWaitsAtTheLimitAndSaysForWhom(t *testing.T) {
	s := newSite(256 * mib)
	s.settings.Policy.Backpressure = &policy.Backpressure{Messages: 3, Bytes: mib, GiveUpAfter: ever}
	reader := s.connect("reader", backpressure.Clean, "t")
	sender := s.connect("sender", backpressure.Clean)
	var met []limit.Limit
	for n := range 4 {
		met = append(met, sender.send("t", n, 0))
	}
	if !slices.Equal(met, []limit.Limit{3: limit.Backpressure}) || sender.WaitsFor() != "reader" {
		t.Fatalf("it met %v, and waits for %q", met, sender.WaitsFor())
	}
	first := content("t", 0)
	reader.subscriber.Written(reader.subscriber.Arrived(now, &first, false), 100, 100)
	reader.subscriber.Wrote(100)
	reader.subscriber.Settle(now, backpressure.Progress{})
	if sender.send("t", 3, 0) != limit.None || sender.send("t", 4, 0) != limit.Backpressure {
		t.Error("one delivery does not make room for exactly one message")
	}
}

// The race detector is what this test is for.
func TestConnectionsOnManyCoresLeaveNothingBehind(t *testing.T) {
	s := newSite(256 * mib)
	s.upstream.AutoBackpressure = new(config.DefaultAutoBackpressure())
	var cores sync.WaitGroup
	for core := range 4 {
		cores.Go(func() {
			for round := range 200 {
				c := s.connect(fmt.Sprint("client-", (core+round)%3, "xxx"[:round%2]), backpressure.Start(round%3), "t", "$share/g/t")
				for n := range 100 {
					c.send("t", n, byte(n%2))
					delivery := content("t", n/2)
					c.subscriber.Acknowledged(now, c.subscriber.Arrived(now, &delivery, false), 100, true)
					c.subscriber.Settle(now, backpressure.Progress{})
					c.Settle(now, limit.FlowState{})
				}
				c.subscriber.Configure(now, s.settings)
				s.Status(now)
				c.subscriber.Close(now, time.Duration(round%2)*time.Minute)
				c.Close()
			}
		})
	}
	cores.Wait()
	s.Sweep(ever)
	if all := s.Status(now); len(all) > 0 {
		t.Errorf("%+v", all)
	}
}

func TestPublishersToManySessionsStayWithinTheirPartOfMemoryLimit(t *testing.T) {
	s := newSite(32 * mib)
	for i := range 5000 {
		s.connect(fmt.Sprint("gone-", i), backpressure.Clean, "t").subscriber.Close(now, ever)
	}
	var publishers []*connection
	grown := heapGrowth(func() {
		for i := range 500 {
			c := s.connect(fmt.Sprint("sender-", i), backpressure.Clean)
			c.send("t", i, 1)
			publishers = append(publishers, c)
		}
	})
	if grown > 8*mib {
		t.Errorf("they take %d MiB with a memory_limit of 32", grown/mib)
	}
	runtime.KeepAlive(publishers)
}
