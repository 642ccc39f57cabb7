package test

import (
	"fmt"
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	. "github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// A script draws its details from its run's seed. What its clients see must not depend on timing, so only one of them
// publishes at a time, a burst has one QoS, and bursts fit Mosquitto's queue unless a script says otherwise.
type script struct {
	name string
	play func(r *scriptRun)
	// fits is nil if the script is for every broker and version.
	fits func(s setup) bool
	// exception is the one that the script sets out to meet, if any.
	exception *exception
}

func mqtt3(s setup) bool { return s.version != codec.V5 }
func mqtt5(s setup) bool { return s.version == codec.V5 }

// largeWindow reports whether the broker will send a subscriber hundreds of messages without an ack.
func largeWindow(s setup) bool { return mqtt5(s) || s.broker == "Aedes" }

func onMosquitto(s setup) bool { return s.broker == "Mosquitto" }

func only(broker string, v codec.Version) func(setup) bool {
	return func(s setup) bool { return s == setup{broker, v} }
}

var (
	wholeBurstScript = script{name: "a large Receive Maximum", play: playLargeReceiveMaximum, fits: mqtt5}
	sloppyScript     = script{name: "sloppy packets", play: playSloppyPackets, fits: mqtt3}
)

var scripts = []script{
	{name: "bursts", play: playBursts},
	{name: "large messages", play: playLargeMessages},
	{name: "retained messages", play: playRetained},
	{name: "a resumed session", play: playResumedSession},
	{name: "QoS 2 across a reconnect", play: playInterruptedQoS2},
	{name: "takeovers", play: playTakeovers},
	{name: "wills", play: playWills},
	{name: "fire and forget", play: playFireAndForget},
	{name: "a whole visit in one write", play: playOneWrite, fits: onMosquitto},
	{name: "refusals", play: playRefusals},
	{name: "MQTT 5 options", play: playOptions, fits: mqtt5},
	{name: "a delayed will", play: playDelayedWill, fits: mqtt5},
	{name: "a shared subscription", play: playSharedSubscription, fits: onMosquitto},

	sloppyScript,
	{name: "PUBRELs that do not wait", play: playEagerReleases, fits: onMosquitto},
	{name: "reused identifiers", play: playReusedIdentifiers},
	{name: "skipped acks", play: playSkippedAcks},
	{name: "packets before the CONNACK", play: playEarlyPackets},
	{name: "a byte at a time", play: playByteAtATime},

	{name: "a late reader", play: playLateReader},
	{name: "acks by the batch", play: playBatchAcks, fits: largeWindow},
	wholeBurstScript,

	{name: "a resend", play: playResend, fits: mqtt3, exception: &resendIsStripped},
	{name: "an UNSUBSCRIBE behind a burst", play: playUnsubscribeBehindBurst, fits: onMosquitto, exception: &heldMessagesAreOvertaken},
	{name: "PUBRELs by the batch", play: playBatchReleases, fits: only("Mosquitto", codec.V311), exception: &releasesAreAwaited},
	{name: "a huge message", play: playHugeMessage, fits: mqtt5, exception: &packetSizeIsLimited},
	{name: "no acks at all", play: playNoAcks, fits: only("Aedes", codec.V311), exception: &windowFills},
}

// between returns a number from least to most.
func (r *scriptRun) between(least, most int) int { return least + r.random.IntN(most-least+1) }

func (r *scriptRun) qos(least int) byte { return byte(r.between(least, 2)) }

func (r *scriptRun) topic(name string) []byte { return []byte(r.prefix + "/" + name) }

// burst returns numbered messages on one topic, with between most/2 and most random bytes after the number.
func (r *scriptRun) burst(topic string, n int, qos byte, most int) (messages []codec.Publish) {
	for i := range n {
		filling := make([]byte, r.between(most/2, most))
		_, _ = r.bytes.Read(filling) // it never fails
		messages = append(messages, codec.Publish{Topic: r.topic(topic), QoS: qos, Payload: append(fmt.Append(nil, i, " "), filling...)})
	}
	return messages
}

func (r *scriptRun) message(topic string, qos byte) codec.Publish {
	return r.burst(topic, 1, qos, 20)[0]
}

func (r *scriptRun) subscription(kind codec.Type, filter string, o codec.Options, p codec.Properties) []byte {
	s := codec.Subscribe{Type: kind, ID: 60000, Properties: p}
	s.Add(r.topic(filter), o)
	return s.Append(nil, r.version)
}

func (r *scriptRun) disconnect(code byte) []byte {
	return (&codec.Notice{Type: codec.DISCONNECT, Code: code}).Append(nil, r.version)
}

func (r *scriptRun) hello(id string) codec.Connect { return Hello(r.version, r.prefix+id) }

func (r *scriptRun) persistent(id string) codec.Connect {
	hello := r.hello(id)
	hello.CleanStart = false
	hello.Properties = hello.Properties.WithNumber(codec.SessionExpiry, 3600)
	return hello
}

func (r *scriptRun) withWill(id string) codec.Connect {
	hello := r.hello(id)
	hello.Will = &codec.Will{Topic: r.topic("will/" + id), Payload: []byte("gone"), QoS: r.qos(0)}
	return hello
}

func (r *scriptRun) withReceiveMaximum(id string, n int) codec.Connect {
	hello := r.hello(id)
	hello.Properties = hello.Properties.WithNumber(codec.ReceiveMaximum, uint32(n))
	return hello
}

func (r *scriptRun) connectAs(name string, hello codec.Connect, h habits) *scriptedClient {
	c := r.open(name, h)
	c.request(hello.Append(nil), codec.CONNACK)
	return c
}

func (r *scriptRun) connect(name string) *scriptedClient {
	return r.connectAs(name, r.hello(name), habits{})
}

// subscriber returns a client that gets all of the script's messages.
func (r *scriptRun) subscriber(name string, hello codec.Connect, h habits) *scriptedClient {
	c := r.connectAs(name, hello, h)
	c.subscribe("#", 2)
	return c
}

func (r *scriptRun) watcher() *scriptedClient {
	return r.subscriber("watcher", r.hello("watcher"), habits{})
}

// awaitAftermath returns once the watcher has all that a closed connection has caused, its will included.
// The broker is done with that connection when it accepts another with the same identifier.
func (r *scriptRun) awaitAftermath(id string, watcher *scriptedClient) {
	next := r.connectAs(id+" again", r.hello(id), habits{})
	next.deliverTo(watcher)
	next.leave(0)
}

func playBursts(r *scriptRun) {
	var readers []*scriptedClient
	for qos := range codec.Options(3) {
		reader := r.connect(fmt.Sprint("reader", qos))
		reader.subscribe("#", qos)
		readers = append(readers, reader)
	}
	writer := r.connect("writer")
	for i, qos := range r.random.Perm(3) {
		writer.publish(r.burst(fmt.Sprint("burst", i), r.between(1, 300), byte(qos), r.between(0, 400))...)
		writer.deliverTo(readers...)
	}
	gone := readers[r.between(0, 2)]
	gone.request(r.subscription(codec.UNSUBSCRIBE, "#", 0, nil), codec.UNSUBACK)
	gone.subscribe("marker", 1)
	writer.publish(r.message("after", r.qos(0)))
	writer.deliverTo(readers...)
}

func playLargeMessages(r *scriptRun) {
	watcher := r.watcher()
	writer := r.connect("writer")
	qos := r.qos(0)
	for _, size := range []int{100 << 10, 0, 2 * mib, 300 << 10, 10} {
		writer.publish(r.burst("large", r.between(1, 2), qos, size)...)
	}
	writer.deliverTo(watcher)
}

func playRetained(r *scriptRun) {
	watcher := r.watcher()
	writer := r.connect("writer")
	topics := r.between(2, 120)
	qos := r.qos(0)
	for i := range topics {
		m := r.message(fmt.Sprint("state/", i), qos)
		m.Retain = true
		writer.publish(m)
	}
	writer.deliverTo(watcher)
	writer.publish(codec.Publish{Topic: r.topic("state/0"), QoS: r.qos(0), Retain: true})
	writer.deliverTo(watcher)

	late := r.connect("late")
	for round := range 2 {
		late.subscribe("#", codec.Options(r.qos(0)))
		late.awaitMessages((round + 1) * (topics - 1))
		writer.deliverTo(late)
	}
}

func playResumedSession(r *scriptRun) {
	writer := r.connect("writer")
	first := r.subscriber("first", r.persistent("device"), habits{skipsAck: func(int) bool { return true }})
	unacknowledged := r.between(0, 10)
	writer.publish(r.burst("unacknowledged", unacknowledged, 1, 50)...)
	writer.deliverTo(first)
	if r.between(0, 1) == 0 {
		first.leave(0)
	} else {
		first.vanish()
	}
	queued := r.between(1, 200)
	writer.publish(r.burst("queued", queued, r.qos(1), 50)...)
	writer.deliverTo()

	second := r.connectAs("second", r.persistent("device"), habits{})
	second.awaitMessages(unacknowledged + queued)
	writer.deliverTo(second)
	second.leave(0)
	r.connectAs("clean", r.hello("device"), habits{}).leave(0)
	r.connectAs("after clean", r.persistent("device"), habits{}).leave(0)
}

// playInterruptedQoS2 reconnects between PUBREC and PUBCOMP, and goes on with a PUBREL or with the message again.
func playInterruptedQoS2(r *scriptRun) {
	watcher := r.watcher()
	first := r.connectAs("first", r.persistent("device"), habits{manualRelease: true})
	messages := r.burst("payment", r.between(1, 10), 2, 50)
	first.publish(messages...)
	first.awaitPubrecs(len(messages))
	first.vanish()

	second := r.connectAs("second", r.persistent("device"), habits{})
	for _, m := range messages {
		m = second.numbered(m)
		m.Dup = true
		packet := second.encode(m)
		if r.between(0, 1) == 0 {
			packet = second.ack(codec.PUBREL, m.ID)
		}
		second.send(packet)
	}
	second.deliverTo(watcher)
}

func playTakeovers(r *scriptRun) {
	watcher := r.watcher()
	var old *scriptedClient
	for i := range r.between(2, 4) {
		hello := r.withWill("device")
		hello.CleanStart = r.between(0, 1) == 0
		device := r.connectAs(fmt.Sprint("connection ", i), hello, habits{})
		if old != nil {
			old.awaitClose()
		}
		device.deliverTo(watcher)
		device.publish(r.burst("reading", r.between(1, 40), r.qos(0), 50)...)
		device.deliverTo(watcher)
		old = device
	}
}

func playWills(r *scriptRun) {
	watcher := r.watcher()
	wills := 0
	for _, ending := range r.random.Perm(4) {
		id := fmt.Sprint("device", ending)
		hello := r.withWill(id)
		device := r.connectAs(id, hello, habits{})
		switch {
		case ending == 0:
			device.vanish()
			wills++
		case ending == 1:
			device.send(r.subscription(codec.SUBSCRIBE, "cut/short", 0, nil)[:r.between(1, 10)])
			device.vanish()
			wills++
		case ending == 2 && r.version == codec.V5:
			device.leave(0x04) // Disconnect with Will Message
			wills++
		default:
			device.leave(0)
		}
		watcher.awaitMessages(wills)
		r.awaitAftermath(id, watcher)
	}
}

// playFireAndForget uses QoS 0, since an ack that meets a closed socket resets it, and the broker then loses what it has not read.
func playFireAndForget(r *scriptRun) {
	watcher := r.watcher()
	sent := 0
	for i := range r.between(2, 6) {
		device := r.connectAs(fmt.Sprint("connection ", i), r.hello("device"), habits{})
		messages := r.burst("reading", r.between(1, 100), 0, 2000)
		device.publish(messages...)
		if r.between(0, 1) == 0 {
			device.send(r.disconnect(0))
		}
		device.vanish()
		sent += len(messages)
		watcher.awaitMessages(sent)
	}
	r.awaitAftermath("device", watcher)
}

// playOneWrite sends everything from CONNECT to DISCONNECT at once, and reads on until the close.
func playOneWrite(r *scriptRun) {
	watcher := r.watcher()
	device := r.open("device", habits{})
	hello := r.withWill("device")
	packets := hello.Append(nil)
	messages := r.burst("reading", r.between(1, 20), byte(r.between(0, 1)), 200)
	for _, m := range messages {
		packets = append(packets, device.encode(device.numbered(m))...)
	}
	device.send(append(packets, r.disconnect(0)...))
	device.awaitClose()
	r.awaitAftermath("device", watcher)
}

// playRefusals sends well-formed packets that a broker may not like.
func playRefusals(r *scriptRun) {
	nameless := codec.Connect{Version: r.version, CleanStart: true}
	r.connectAs("nameless", nameless, habits{}).noteState()
	nameless.CleanStart = false
	r.connectAs("nameless and persistent", nameless, habits{}).noteState()
	r.connectAs("long name", r.hello("-with-more-than-twenty-three-letters"), habits{}).noteState()

	filter := r.connect("filter")
	filter.subscribe("#/more", 1)
	filter.noteState()
	wildcard := r.connect("wildcard")
	wildcard.publish(r.message("+", r.qos(1)))
	wildcard.awaitAcks()
	wildcard.noteState()
	unheard := r.connect("unheard")
	unheard.publish(r.message("nobody", r.qos(1)))
	unheard.awaitAcks()
}

func playOptions(r *scriptRun) {
	const noLocal, retainAsPublished, retainHandlingShift = 4, 8, 4
	writer := r.connect("writer")
	kept := r.message("kept", 1)
	kept.Retain = true
	writer.publish(kept)
	writer.deliverTo()

	hello := r.withReceiveMaximum("reader", r.between(1, 30))
	hello.Properties = hello.Properties.WithNumber(codec.TopicAliasMaximum, uint32(r.between(0, 5))).WithNumber(codec.MaximumPacketSize, 1000)
	reader := r.connectAs("reader", hello, habits{})
	for range 2 {
		options := r.between(0, 2) | r.between(0, 1)*noLocal | r.between(0, 1)*retainAsPublished | r.between(0, 2)<<retainHandlingShift
		id := codec.Properties{}.WithNumber(codec.SubscriptionIdentifier, uint32(r.between(1, 1<<20)))
		reader.request(r.subscription(codec.SUBSCRIBE, "#", codec.Options(options), id), codec.SUBACK)
		writer.deliverTo(reader)
	}

	all := []codec.Properties{
		codec.Properties{}.WithUser([]byte("b"), []byte("1")).WithUser([]byte("a"), []byte("2")).WithUser([]byte("b"), []byte("3")),
		codec.Properties{}.WithData(codec.ResponseTopic, r.topic("reply")).WithData(codec.CorrelationData, []byte{0, 255}),
		codec.Properties{}.WithData(codec.ContentType, []byte("image/png")).WithNumber(codec.PayloadFormat, 0),
		codec.Properties{}.WithNumber(codec.MessageExpiry, 3600),
	}
	qos := r.qos(0)
	hasAlias := map[int]bool{}
	for range r.between(10, 60) {
		alias := r.between(1, 8)
		m := r.message(fmt.Sprint("aliased/", alias), qos)
		m.Retain = r.between(0, 3) == 0
		m.Properties = slices.Clone(all[r.random.IntN(len(all))]).WithNumber(codec.TopicAlias, uint32(alias))
		if hasAlias[alias] {
			m.Topic = nil
		}
		hasAlias[alias] = true
		writer.publish(m)
	}
	writer.deliverTo(reader)
	writer.publish(r.burst("too large", 1, r.qos(0), 4000)...)
	writer.deliverTo(reader)
	reader.publish(r.message("own", r.qos(0)))
	reader.deliverTo()
	writer.deliverTo(reader)
}

// playDelayedWill has one will whose delay passes, and one that a reconnect cancels.
func playDelayedWill(r *scriptRun) {
	watcher := r.watcher()
	vanish := func(id string, delay uint32) {
		hello := r.persistent(id)
		hello.Will = r.withWill(id).Will
		hello.Will.Properties = codec.Properties{}.WithNumber(codec.WillDelay, delay).WithData(codec.ContentType, []byte("text/plain"))
		r.connectAs(id, hello, habits{}).vanish()
	}
	vanish("returns", 3000)
	vanish("stays away", 1)
	watcher.awaitMessages(1)
	r.connectAs("back", r.persistent("returns"), habits{}).deliverTo(watcher)
}

func playSharedSubscription(r *scriptRun) {
	var workers []*scriptedClient
	for i := range r.between(1, 3) {
		worker := r.connect(fmt.Sprint("worker", i))
		s := codec.Subscribe{Type: codec.SUBSCRIBE, ID: 1}
		s.Add(append([]byte("$share/group/"), r.topic("job")...), 1)
		s.Add(r.topic("marker"), 1)
		worker.request(s.Append(nil, r.version), codec.SUBACK)
		workers = append(workers, worker)
	}
	writer := r.connect("writer")
	writer.publish(r.burst("job", r.between(10, 200), r.qos(0), 50)...)
	writer.deliverTo(workers...)
}

// withFlags flips flags of a packet's header.
func withFlags(packet []byte, flags byte) []byte {
	packet[0] ^= flags
	return packet
}

// withTrailingBytes lengthens a packet of less than 126 bytes.
func withTrailingBytes(packet []byte) []byte {
	packet[1] += 2
	return append(packet, 0, 0)
}

// playSloppyPackets gives each mistake a connection with a will. The broker may put up with it, or close.
func playSloppyPackets(r *scriptRun) {
	watcher := r.watcher()
	willFlags := func(flags byte) func(codec.Connect) []byte {
		return func(hello codec.Connect) []byte {
			hello.Will = nil
			packet := hello.Append(nil)
			nameLength := int(packet[3])
			packet[2+2+nameLength+1] |= flags // after the header, the protocol's name and its level
			return packet
		}
	}
	subscribe := func() []byte { return r.subscription(codec.SUBSCRIBE, "quiet", 1, nil) }
	mistakes := []struct {
		name    string
		connect func(hello codec.Connect) []byte
		packet  func(c *scriptedClient) []byte
	}{
		{name: "will QoS without a will", connect: willFlags(0x08)},
		{name: "will retain without a will", connect: willFlags(0x20)},
		{name: "reserved CONNECT flag", connect: willFlags(0x01)},
		{name: "username flag without a username", connect: willFlags(0x80)},
		{name: "CONNECT with header flags", connect: func(hello codec.Connect) []byte { return withFlags(hello.Append(nil), 2) }},
		{name: "CONNECT with trailing bytes", connect: func(hello codec.Connect) []byte { return withTrailingBytes(hello.Append(nil)) }},
		{name: "identifier 0", packet: func(c *scriptedClient) []byte { return c.encode(r.message("zero", 1)) }},
		{name: "identifier 0 at QoS 2", packet: func(c *scriptedClient) []byte { return c.encode(r.message("zero", 2)) }},
		{name: "DUP at QoS 0", packet: func(c *scriptedClient) []byte { return withFlags(c.encode(r.message("dup", 0)), 8) }},
		{name: "SUBSCRIBE without its flag", packet: func(*scriptedClient) []byte { return withFlags(subscribe(), 2) }},
		{name: "SUBSCRIBE with DUP", packet: func(*scriptedClient) []byte { return withFlags(subscribe(), 8) }},
		{name: "SUBSCRIBE with reserved options", packet: func(*scriptedClient) []byte { return r.subscription(codec.SUBSCRIBE, "quiet", 0x41, nil) }},
		{name: "UNSUBSCRIBE without its flag", packet: func(*scriptedClient) []byte { return withFlags(r.subscription(codec.UNSUBSCRIBE, "quiet", 0, nil), 2) }},
		{name: "PUBREC for nothing", packet: func(c *scriptedClient) []byte { return c.ack(codec.PUBREC, 77) }},
		{name: "PUBCOMP for nothing", packet: func(c *scriptedClient) []byte { return c.ack(codec.PUBCOMP, 77) }},
		{name: "empty topic", packet: func(c *scriptedClient) []byte { return c.encode(codec.Publish{QoS: 1, ID: 77}) }},
		{name: "topic that is not UTF-8", packet: func(c *scriptedClient) []byte { return c.encode(r.message("caf\xe9", 0)) }},
		{name: "PINGRESP from a client", packet: func(*scriptedClient) []byte { return []byte{0xD0, 0} }},
		{name: "length in more bytes than it needs", packet: func(*scriptedClient) []byte { return []byte{0xC0, 0x80, 0} }},
		{name: "PINGREQ with flags", packet: func(*scriptedClient) []byte { return []byte{0xC2, 0} }},
		{name: "PINGREQ with trailing bytes", packet: func(*scriptedClient) []byte { return withTrailingBytes([]byte{0xC0, 0}) }},
		{name: "PUBACK for nothing", packet: func(c *scriptedClient) []byte { return c.ack(codec.PUBACK, 77) }},
		{name: "PUBACK with trailing bytes", packet: func(c *scriptedClient) []byte { return withTrailingBytes(c.ack(codec.PUBACK, 77)) }},
		{name: "PUBREL for nothing", packet: func(c *scriptedClient) []byte { return c.ack(codec.PUBREL, 77) }},
		{name: "PUBREL without its flag", packet: func(c *scriptedClient) []byte { return withFlags(c.ack(codec.PUBREL, 77), 2) }},
		{name: "DISCONNECT with flags", packet: func(*scriptedClient) []byte { return []byte{0xE2, 0} }},
		{name: "DISCONNECT with trailing bytes", packet: func(*scriptedClient) []byte { return withTrailingBytes([]byte{0xE0, 0}) }},
	}
	for _, i := range r.random.Perm(len(mistakes)) {
		mistake := mistakes[i]
		id := fmt.Sprint("device", i)
		hello := r.withWill(id)
		device := r.open(mistake.name, habits{})
		if mistake.connect != nil {
			device.request(mistake.connect(hello), codec.CONNACK)
		} else {
			device.request(hello.Append(nil), codec.CONNACK)
			packet := mistake.packet(device)
			device.send(packet)
			if codec.Type(packet[0]>>4) == codec.DISCONNECT {
				device.awaitClose()
			}
			device.awaitAcks()
			// Aedes handles the rest of a read even after it has closed, so no message may share one with the mistake.
			device.ping()
		}
		// Two round trips give an answer that the broker sends late the time to arrive.
		for range 2 {
			device.publish(r.message(id, 1))
			device.awaitAcks()
		}
		device.leave(0)
		r.awaitAftermath(id, watcher)
	}
}

// playEagerReleases sends each PUBREL right behind its message.
func playEagerReleases(r *scriptRun) {
	watcher := r.watcher()
	device := r.connectAs("device", r.hello("device"), habits{manualRelease: true})
	var packets []byte
	for _, m := range r.burst("reading", r.between(10, mosquittoWindow), 2, 50) {
		m = device.numbered(m)
		packets = slices.Concat(packets, device.encode(m), device.ack(codec.PUBREL, m.ID))
	}
	device.send(packets)
	device.deliverTo(watcher)
}

func playReusedIdentifiers(r *scriptRun) {
	watcher := r.watcher()
	device := r.connect("device")
	for _, m := range r.burst("in turn", r.between(2, 20), r.qos(1), 0) {
		m.ID = 1
		m.Payload = []byte("the same")
		device.send(device.encode(m))
		device.awaitAcks()
	}
	device.deliverTo(watcher)
	for _, m := range r.burst("at once", r.between(2, 20), 1, 20) {
		m.ID = 1000
		device.send(device.encode(m))
	}
	device.deliverTo(watcher)
}

// playSkippedAcks skips too few to fill Mosquitto's own window of 20.
func playSkippedAcks(r *scriptRun) {
	period := r.between(15, 40)
	reader := r.subscriber("reader", r.hello("reader"), habits{skipsAck: func(n int) bool { return n%period == 1 }})
	writer := r.connect("writer")
	writer.publish(r.burst("reading", r.between(50, 200), r.qos(1), 50)...)
	writer.deliverTo(reader)
}

func playEarlyPackets(r *scriptRun) {
	watcher := r.watcher()
	device := r.open("device", habits{})
	hello := r.hello("device")
	packets := append(hello.Append(nil), r.subscription(codec.SUBSCRIBE, "orders", 1, nil)...)
	for _, m := range r.burst("early", r.between(1, 20), r.qos(0), 50) {
		packets = append(packets, device.encode(device.numbered(m))...)
	}
	device.request(packets, codec.SUBACK)
	device.deliverTo(watcher)
}

func playByteAtATime(r *scriptRun) {
	reader := r.subscriber("reader", r.hello("reader"), habits{byteAtATime: true})
	writer := r.connectAs("writer", r.withWill("writer"), habits{byteAtATime: true})
	writer.publish(r.burst("reading", r.between(1, 10), r.qos(0), 300)...)
	writer.deliverTo(reader)
	writer.leave(0)
	r.awaitAftermath("writer", reader)
}

// playLateReader sends more than sockets and sluice's buffer hold. Aedes stops reading publishers for a subscriber that
// is behind, so only on Mosquitto can the reader wait for the end of the burst.
func playLateReader(r *scriptRun) {
	reader := r.subscriber("reader", r.withReceiveMaximum("reader", 1000), habits{})
	writer := r.connect("writer")
	reader.reading.Lock()
	writer.publish(r.burst("frame", r.between(200, 300), r.qos(0), 40<<10)...)
	if onMosquitto(r.setup) {
		writer.deliverTo()
	} else {
		time.Sleep(200 * time.Millisecond) // nothing depends on how late this makes the reader
	}
	reader.reading.Unlock()
	writer.deliverTo(reader)
}

func playBatchAcks(r *scriptRun) {
	reader := r.subscriber("reader", r.withReceiveMaximum("reader", 1000), habits{ackBatch: r.between(200, 800)})
	writer := r.connect("writer")
	n := r.between(900, 1500)
	writer.publish(r.burst("row", n, 1, 50)...)
	reader.awaitMessages(n)
	writer.deliverTo(reader)
}

// playLargeReceiveMaximum sends more than Mosquitto's queue holds, so all arrive only if the reader's Receive Maximum reaches it.
func playLargeReceiveMaximum(r *scriptRun) {
	reader := r.subscriber("reader", r.withReceiveMaximum("reader", r.between(4000, 65535)), habits{})
	writer := r.connect("writer")
	reader.reading.Lock()
	n := r.between(2500, 3000)
	writer.publish(r.burst("row", n, 1, 50)...)
	writer.deliverTo()
	reader.reading.Unlock()
	writer.deliverTo(reader)
	if !r.proxied {
		reader.awaitMessages(n) // it would prove nothing if both lost the same
	}
}

func playResend(r *scriptRun) {
	watcher := r.watcher()
	device := r.connect("device")
	m := device.numbered(r.message("resent", 1))
	first := device.encode(m)
	m.Dup = true
	// The device expects one ack, as it has one message.
	device.send(m.Append(first, r.version))
	device.deliverTo(watcher)
}

func playUnsubscribeBehindBurst(r *scriptRun) {
	device := r.subscriber("device", r.hello("device"), habits{})
	var packets []byte
	for _, m := range r.burst("echo", r.between(18, 20), 1, 20) {
		packets = append(packets, device.encode(device.numbered(m))...)
	}
	device.request(append(packets, r.subscription(codec.UNSUBSCRIBE, "#", 0, nil)...), codec.UNSUBACK)
	device.subscribe("marker", 1)
	device.deliverTo(device)
}

func playBatchReleases(r *scriptRun) {
	watcher := r.watcher()
	device := r.connectAs("device", r.hello("device"), habits{manualRelease: true})
	n := r.between(17, mosquittoWindow)
	device.publish(r.burst("reading", n, 2, 50)...)
	r.expectStall()
	device.awaitPubrecs(n)
	for id := range uint16(n) {
		device.send(device.ack(codec.PUBREL, id+1))
	}
	device.deliverTo(watcher)
}

func playHugeMessage(r *scriptRun) {
	device := r.connect("device")
	device.publish(codec.Publish{Topic: r.topic("image"), QoS: 1, Payload: make([]byte, 17*mib)})
	device.awaitAcks()
}

func playNoAcks(r *scriptRun) {
	reader := r.subscriber("reader", r.hello("reader"), habits{skipsAck: func(int) bool { return true }})
	writer := r.connect("writer")
	writer.publish(r.burst("reading", r.between(1100, 1300), 1, 20)...)
	writer.awaitAcks()
	r.expectStall()
	writer.deliverTo(reader)
}
