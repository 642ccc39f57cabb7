package main

import (
	"fmt"
	"io"
	"time"

	paho "github.com/eclipse/paho.mqtt.golang"

	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// flood is some meters that empty their queues at a subscriber, which takes a millisecond over each batch of readings.
// Meanwhile an alarm goes off.
type flood struct {
	title      string
	subscriber string // its client identifier begins with this
	readings   int
	batch      int
}

var floods = []flood{
	{"An alarm during a flood, with no setting", "consumer", 16000, 5},
	{"The same for a slow historian with backpressure", "historian", 3000, 1},
}

const meters = 4

type floodResult struct {
	delivered    int
	aheadOfAlarm int // readings that the subscriber got between the alarm's sending and its delivery
	alarmDelay   time.Duration
	took         time.Duration
}

// play measures what the flood does to the alarm. All topics are under site.
func (f flood) play(t mqtttest.T, address, site string) (r floodResult) {
	alarmAfter := f.readings / 6
	inbox := make(chan paho.Message, f.readings+1)
	subscriber := connect(t, address, f.subscriber+"-"+site, func(_ paho.Client, m paho.Message) { inbox <- m })
	defer subscriber.Disconnect(1000)
	await(t, subscriber.Subscribe(site+"/#", 1, nil))
	alarm := connect(t, address, "alarm-"+site, nil)
	defer alarm.Disconnect(1000)

	began := time.Now()
	for i := range meters {
		meter := connect(t, address, fmt.Sprintf("meter-%s-%d", site, i), nil)
		defer meter.Disconnect(1000)
		go func() {
			for range f.readings / meters {
				meter.Publish(site+"/reading", 1, false, "42")
			}
		}()
	}

	var alarmSent time.Time
	for r.delivered < f.readings || r.alarmDelay == 0 {
		select {
		case m := <-inbox:
			if r.delivered%f.batch == 0 {
				time.Sleep(time.Millisecond)
			}
			m.Ack()
			if m.Topic() == site+"/alarm" {
				r.alarmDelay = time.Since(alarmSent)
				r.aheadOfAlarm = r.delivered - alarmAfter
				continue
			}
			r.delivered++
			if r.delivered == alarmAfter {
				alarmSent = time.Now()
				alarm.Publish(site+"/alarm", 1, false, "fire")
			}
		case <-time.After(mqtttest.Patience):
			t.Fatalf("only %d of %d readings came", r.delivered, f.readings)
		}
	}
	r.took = time.Since(began)
	return r
}

func (f flood) print(t mqtttest.T, table io.Writer) {
	broker, sluice, _ := startServers(t, time.Hour)
	direct := f.play(t, broker, "direct")
	through := f.play(t, sluice, "sluice")
	_, _ = fmt.Fprintf(table, "%s\tdirect\tthrough sluice\n", f.title)
	_, _ = fmt.Fprintf(table, "  readings ahead of it\t%d\t%d\n", direct.aheadOfAlarm, through.aheadOfAlarm)
	_, _ = fmt.Fprintf(table, "  it is delivered after\t%.2f s\t%.2f s\n", direct.alarmDelay.Seconds(), through.alarmDelay.Seconds())
	_, _ = fmt.Fprintf(table, "  all %d readings after\t%.1f s\t%.1f s\n\t\t\n", f.readings, direct.took.Seconds(), through.took.Seconds())
}
