package main

import (
	"fmt"
	"io"
	"time"

	paho "github.com/eclipse/paho.mqtt.golang"

	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// Some meters empty their queues at a historian, which takes a while over each batch of readings. Meanwhile an alarm goes off.
// No setting applies to any of them.
const (
	meters           = 4
	readingsPerMeter = 4000
	readings         = meters * readingsPerMeter
	historianWork    = time.Millisecond
	historianBatch   = 5
	alarmAfter       = 4000 // readings
)

type floodResult struct {
	delivered    int
	aheadOfAlarm int // readings that the historian got between the alarm's sending and its delivery
	alarmDelay   time.Duration
	took         time.Duration
}

// playFlood measures what the flood does to the alarm. All topics are under site.
func playFlood(t mqtttest.T, address, site string) (r floodResult) {
	inbox := make(chan paho.Message, readings+1)
	historian := connect(t, address, "historian-"+site, func(_ paho.Client, m paho.Message) { inbox <- m })
	defer historian.Disconnect(1000)
	await(t, historian.Subscribe(site+"/#", 1, nil))
	alarm := connect(t, address, "alarm-"+site, nil)
	defer alarm.Disconnect(1000)

	began := time.Now()
	for i := range meters {
		meter := connect(t, address, fmt.Sprintf("meter-%s-%d", site, i), nil)
		defer meter.Disconnect(1000)
		go func() {
			for range readingsPerMeter {
				meter.Publish(site+"/reading", 1, false, "42")
			}
		}()
	}

	var alarmSent time.Time
	for r.delivered < readings || r.alarmDelay == 0 {
		select {
		case m := <-inbox:
			if r.delivered%historianBatch == 0 {
				time.Sleep(historianWork)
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
			t.Fatalf("only %d of %d readings came", r.delivered, readings)
		}
	}
	r.took = time.Since(began)
	return r
}

func printFlood(t mqtttest.T, table io.Writer) {
	broker, sluice, _ := startServers(t, time.Hour)
	direct := playFlood(t, broker, "direct")
	through := playFlood(t, sluice, "sluice")
	_, _ = fmt.Fprintf(table, "An alarm during a flood\tdirect\tthrough sluice, with no setting\n")
	_, _ = fmt.Fprintf(table, "  readings ahead of it\t%d\t%d\n", direct.aheadOfAlarm, through.aheadOfAlarm)
	_, _ = fmt.Fprintf(table, "  it is delivered after\t%.2f s\t%.2f s\n", direct.alarmDelay.Seconds(), through.alarmDelay.Seconds())
	_, _ = fmt.Fprintf(table, "  all %d readings after\t%.1f s\t%.1f s\n", readings, direct.took.Seconds(), through.took.Seconds())
}
