package top

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/internal/plaintext"
)

var somewhere = netip.MustParseAddr("192.0.2.1")

func message(clientID, topic string, size int) Sample {
	return Sample{Topic: []byte(topic), ClientID: clientID, Username: "user of " + clientID, Messages: 1, Bytes: size}
}

func leader(t *testing.T, c *Counter, by adminapi.By, rank adminapi.Rank) adminapi.TopRow {
	t.Helper()
	rows := c.Report(adminapi.TopQuery{By: by, Rank: rank, Limit: 1}).Rows
	if len(rows) != 1 {
		t.Fatalf("by %s and %s: %v", by, rank, rows)
	}
	return rows[0]
}

// namesKept adds up the room that a counter has for names, which is all of its memory that is not fixed.
func namesKept(c *Counter) (bytes int) {
	for i := range c.shards {
		for a := range activities {
			for _, table := range &c.shards[i].tables[a] {
				if table.sets == nil {
					continue
				}
				for _, s := range table.sets {
					for _, e := range s.entries {
						if e != nil {
							bytes += cap(e.name) + cap(e.sender.name)
						}
					}
				}
			}
		}
	}
	return bytes
}

func TestEachKindOfCulpritStandsOutAmongAMillionNames(t *testing.T) {
	const names = 1_000_000
	c := New()
	s := c.Shard(1)
	topic := []byte(strings.Repeat("x", 65535))
	longID := string(topic)
	for i := range names {
		id := strconv.Itoa(i)
		sample := Sample{Topic: []byte(id), ClientID: id, Messages: 1, Bytes: 100}
		if i%100 == 0 {
			copy(topic, id)
			sample.Topic = topic
			sample.ClientID = id + longID[len(id):]
			s.CountConnect(sample.ClientID, sample.ClientID, somewhere)
		}
		s.Count(sample)
		// The culprits arrive when the tables are long full.
		if i > names/2 && i%50 == 0 {
			s.Count(message("flooder", "plant/line/flood", 10))
		}
		if i > names/2 && i%50_000 == 0 {
			s.Count(message("camera", "cameras/7", 4<<20))
		}
		if i > names/2 && i%1000 == 0 {
			s.CountConnect("looper", "", somewhere)
		}
	}
	flood := leader(t, c, adminapi.ByTopic, adminapi.RankMessages)
	if flood.Name != "plant/line/flood" || flood.Sender != "flooder" {
		t.Errorf("the loudest topic is %+v", flood)
	}
	if n := flood.Sent.Messages; n < 9000 || n > 10_000 {
		t.Errorf("%d of its 9,999 messages were counted", n)
	}
	for rank, want := range map[adminapi.Rank]string{adminapi.RankMessages: "flooder", adminapi.RankBytes: "camera", adminapi.RankConnects: "looper"} {
		if got := leader(t, c, adminapi.ByClientID, rank).Name; got != want {
			t.Errorf("the leader in %s is %.40q", rank, got)
		}
	}
	if all := c.Report(adminapi.TopQuery{By: adminapi.ByClientID, Limit: 1}).Rows; len(all) != 3 {
		t.Errorf("the leaders of all ranks are %+v", all)
	}
	if kept := namesKept(c); kept > 1<<20 {
		t.Errorf("%d bytes of names are kept", kept)
	}
}

func TestAFanOutDoesNotHideItsSender(t *testing.T) {
	c := New()
	c.Shard(1).Count(message("sender", "news", 10))
	for i := range 20_000 {
		delivery := message(fmt.Sprint("reader-", i), "news", 10)
		delivery.Delivered = true
		c.Shard(i).Count(delivery)
	}
	news := leader(t, c, adminapi.ByTopic, adminapi.RankDelivered)
	if news.Sender != "sender" || news.Sent.Messages != 1 || news.Delivered.Bytes != 200_000 {
		t.Errorf("got %+v", news)
	}
	if got := leader(t, c, adminapi.ByUsername, adminapi.RankMessages).Name; got != "user of sender" {
		t.Errorf("the loudest username is %q", got)
	}
}

func TestAFloodOverManyTopicsShowsInItsFirstLevelsAndHasNoOneSender(t *testing.T) {
	c := New()
	for i := range 30_000 {
		c.Shard(i).Count(message(fmt.Sprint("meter-", i%7), fmt.Sprint("site/meters/", i), 10))
	}
	c.Shard(0).Count(message("other", "site/door", 10))
	var got []string
	for _, row := range c.Report(adminapi.TopQuery{By: adminapi.ByTopic, Limit: 5}).Prefixes {
		got = append(got, fmt.Sprintf("%s %d %q", row.Name, row.Sent.Messages, row.Sender))
	}
	if want := `site/# 30001 "", site/meters/# 30000 ""`; strings.Join(got, ", ") != want {
		t.Errorf("got %q", got)
	}
}

func TestCountsLastAMinuteAndRatesTenSeconds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := New()
		go c.Run(t.Context())
		time.Sleep(time.Minute + time.Second)
		c.Shard(0).Count(Sample{Topic: []byte("t"), ClientID: "gone", Messages: 600, Bytes: 6000})
		if got := leader(t, c, adminapi.ByClientID, adminapi.RankBytes).Sent; got.MessagesPerSecond != 100 {
			t.Errorf("at once: %+v", got)
		}
		time.Sleep(55 * time.Second)
		if got := leader(t, c, adminapi.ByClientID, adminapi.RankBytes).Sent; got != (adminapi.Traffic{Messages: 600, Bytes: 6000}) {
			t.Errorf("after 55 s: %+v", got)
		}
		time.Sleep(5 * time.Second)
		if got := c.Report(adminapi.TopQuery{By: adminapi.ByTopic, Limit: 1}); len(got.Rows) != 0 || namesKept(c) != 0 {
			t.Errorf("after a minute: %+v", got)
		}
	})
}

func TestAKnownNameIsCountedWithoutAnAllocation(t *testing.T) {
	c := New()
	long := strings.Repeat("é/", 20_000)
	for _, sample := range []Sample{message("pump", "plant/line/pump", 10), message(long, long, 70_000)} {
		allocations := testing.AllocsPerRun(100, func() {
			c.Shard(0).Count(sample)
			c.Shard(0).CountConnect(sample.ClientID, sample.Username, somewhere)
		})
		if allocations != 0 {
			t.Errorf("%v allocations for %.20q", allocations, sample.ClientID)
		}
	}
	if got := leader(t, c, adminapi.ByTopic, adminapi.RankBytes).Name; got != plaintext.Clip(long) {
		t.Errorf("the long topic is listed as %q", got)
	}
}

// BenchmarkCount is the cost of one sample. A flood pays it for one message in some hundreds, and a slow client for every message.
func BenchmarkCount(b *testing.B) {
	for _, clients := range []int{1, 10_000} {
		b.Run(fmt.Sprint(clients, " clients"), func(b *testing.B) {
			var samples []Sample
			for i := range clients {
				samples = append(samples, message(fmt.Sprint("sensor-", i), fmt.Sprintf("site/sensor-%d/temperature", i), 100))
			}
			s := New().Shard(1)
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				s.Count(samples[i%clients])
			}
		})
	}
}
