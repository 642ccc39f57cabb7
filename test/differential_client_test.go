package test

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	. "github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// habits are the ways in which a scripted client may be slow or sloppy.
type habits struct {
	byteAtATime bool
	// ackBatch is how many acks it collects before it sends them. A marker ends a batch early.
	ackBatch int
	// skipsAck reports whether it never acknowledges its nth message, counted from 1.
	skipsAck func(n int) bool
	// manualRelease leaves it to the script to send PUBRELs.
	manualRelease bool
}

// A scriptedClient is one connection of a script. It answers in the background, and notes what an application would see.
type scriptedClient struct {
	habits
	run     *scriptRun
	name    string
	peer    *Peer
	outbox  chan []byte
	changed chan struct{}
	reading sync.Mutex // held by the script while the client must not read

	mu             sync.Mutex // guards the rest
	seen           observations
	answers        map[codec.Type]int
	refused        bool
	closed         bool
	receiveMaximum int
	lastID         uint16
	unanswered     map[uint16][]string // the topics of own messages in flight, by identifier
	inFlight       int
	messages       int
	lastMarker     string
	owedAcks       [][]byte
	aliases        map[uint32]string
}

// open dials, and sends nothing yet.
func (r *scriptRun) open(name string, h habits) *scriptedClient {
	conn, err := net.Dial("tcp", r.address)
	Check(r.t, err)
	c := &scriptedClient{
		habits:         h,
		run:            r,
		name:           name,
		peer:           &Peer{Conn: conn, Version: r.version},
		outbox:         make(chan []byte, 1<<13),
		changed:        make(chan struct{}, 1),
		seen:           observations{},
		answers:        map[codec.Type]int{},
		receiveMaximum: 65535,
		unanswered:     map[uint16][]string{},
		aliases:        map[uint32]string{},
	}
	r.clients = append(r.clients, c)
	r.running.Go(c.readAll)
	r.running.Go(c.writeAll)
	return c
}

func (c *scriptedClient) send(packet []byte) {
	select {
	case c.outbox <- packet:
	case <-c.run.over:
	}
}

// writeAll ignores errors, as the reader notes the close.
func (c *scriptedClient) writeAll() {
	for {
		select {
		case <-c.run.over:
			return
		case packet := <-c.outbox:
			switch {
			case packet == nil: // from vanish
				_ = c.peer.Close()
			case c.byteAtATime:
				for i := range packet {
					_, _ = c.peer.Write(packet[i : i+1])
				}
			default:
				_, _ = c.peer.Write(packet)
			}
		}
	}
}

func (c *scriptedClient) readAll() {
	for {
		in, err := c.peer.Next()
		c.reading.Lock()
		c.mu.Lock()
		if err == nil {
			c.handle(in)
		} else {
			c.closed = true
		}
		c.mu.Unlock()
		c.reading.Unlock()
		select {
		case c.changed <- struct{}{}:
		default:
		}
		if err != nil {
			return
		}
	}
}

func (c *scriptedClient) note(subject, format string, args ...any) {
	key := aspect{c.name, subject}
	c.seen[key] = append(c.seen[key], fmt.Sprintf(format, args...))
}

func (c *scriptedClient) ack(kind codec.Type, id uint16) []byte {
	return (&codec.Ack{Type: kind, ID: id}).Append(nil, c.run.version)
}

func (c *scriptedClient) handle(in Packet) {
	c.answers[in.Type]++
	var err error
	switch in.Type {
	case codec.CONNACK:
		var connack codec.Connack
		err = connack.Decode(c.run.version, in.Body)
		c.receiveMaximum = int(connack.Properties.Number(codec.ReceiveMaximum, 65535))
		c.refused = connack.Code != 0
		c.note("CONNACK", "code %#02x, flags %d", connack.Code, in.Body[0])
	case codec.SUBACK, codec.UNSUBACK:
		c.note(in.Type.String(), "% x", in.Body)
	case codec.PUBLISH:
		err = c.handlePublish(in)
	case codec.PUBREC:
		if !c.manualRelease {
			c.send(c.ack(codec.PUBREL, in.ID()))
		}
	case codec.PUBREL:
		c.send(c.ack(codec.PUBCOMP, in.ID()))
	case codec.PUBACK, codec.PUBCOMP:
		c.handleFinalAck(in)
	case codec.DISCONNECT:
		var notice codec.Notice
		err = notice.Decode(c.run.version, in.Header, in.Body)
		c.note("DISCONNECT", "%#02x", notice.Code)
	}
	if err != nil {
		c.note("bad packets", "%v: %v", in.Type, err)
	}
}

func (c *scriptedClient) handleFinalAck(in Packet) {
	topics := c.unanswered[in.ID()]
	if len(topics) == 0 {
		c.note("stray acks", "%v", in.Type)
		return
	}
	c.unanswered[in.ID()] = topics[1:]
	c.inFlight--
	if isMarker(topics[0]) {
		return
	}
	code := byte(0)
	if len(in.Body) > 2 {
		code = in.Body[2]
	}
	c.note("acks for "+topics[0], "%v %#02x", in.Type, code)
}

func (c *scriptedClient) handlePublish(in Packet) error {
	var m codec.Publish
	err := m.Decode(c.run.version, in.Header, in.Body)
	if err != nil {
		return err
	}
	topic := c.resolveAlias(&m)
	skipped := false
	if isMarker(topic) {
		c.lastMarker = string(m.Payload)
	} else {
		c.messages++
		skipped = c.skipsAck != nil && c.skipsAck(c.messages)
		c.note("messages on "+topic, "%s", describeMessage(&m))
	}
	if m.QoS > 0 && !skipped {
		c.owedAcks = append(c.owedAcks, c.ack(codec.PUBACK+codec.Type(m.QoS-1), m.ID))
	}
	batchEnds := len(c.owedAcks) >= c.ackBatch || isMarker(topic)
	if batchEnds && len(c.owedAcks) > 0 {
		c.send(bytes.Join(c.owedAcks, nil))
		c.owedAcks = nil
	}
	return nil
}

func (c *scriptedClient) resolveAlias(m *codec.Publish) string {
	alias := m.Properties.Number(codec.TopicAlias, 0)
	if alias == 0 {
		return string(m.Topic)
	}
	if len(m.Topic) > 0 {
		c.aliases[alias] = string(m.Topic)
	}
	return c.aliases[alias]
}

// describeMessage leaves out what a library hides or what depends on the moment: the identifier, DUP, the alias and the expiry's value.
func describeMessage(m *codec.Publish) string {
	text := fmt.Sprintf("%.12q (%d bytes, CRC %08x), QoS %d, retain %t", m.Payload, len(m.Payload), crc32.ChecksumIEEE(m.Payload), m.QoS, m.Retain)
	properties := slices.Collect(m.Properties.All())
	// Only the order among properties of one kind has a meaning.
	slices.SortStableFunc(properties, func(a, b codec.Property) int { return int(a.ID) - int(b.ID) })
	for _, p := range properties {
		switch p.ID {
		case codec.TopicAlias:
		case codec.MessageExpiry:
			text += ", expires"
		default:
			text += fmt.Sprintf(", property %d: %d %q %q", p.ID, p.Number, p.Name, p.Data)
		}
	}
	return text
}

func isMarker(topic string) bool { return strings.HasSuffix(topic, "/marker") }

// holdsWithin waits until a condition on the client's state holds or the connection has closed.
func (c *scriptedClient) holdsWithin(limit time.Duration, holds func() bool) bool {
	timeout := time.After(limit)
	for {
		c.mu.Lock()
		done := c.closed || holds()
		c.mu.Unlock()
		if done {
			return true
		}
		select {
		case <-c.changed:
		case <-timeout:
			return false
		}
	}
}

// await notes a stall if a condition does not come to hold. The script then runs to its end without further waits.
func (c *scriptedClient) await(what string, holds func() bool) {
	if c.run.stall == "" && !c.holdsWithin(c.run.patience, holds) {
		c.run.stall = c.name + " waits for " + what
	}
}

func (c *scriptedClient) awaitMessages(n int) {
	c.await(fmt.Sprint(n, " messages"), func() bool { return c.messages >= n })
}

func (c *scriptedClient) awaitAcks() { c.await("its acks", func() bool { return c.inFlight == 0 }) }

func (c *scriptedClient) awaitPubrecs(n int) {
	c.await(fmt.Sprint(n, " PUBRECs"), func() bool { return c.answers[codec.PUBREC] >= n })
}

// request sends bytes, and waits for one more packet of a type.
func (c *scriptedClient) request(packet []byte, answer codec.Type) {
	c.mu.Lock()
	earlier := c.answers[answer]
	c.mu.Unlock()
	c.send(packet)
	c.await("a "+answer.String(), func() bool { return c.answers[answer] > earlier })
}

func (c *scriptedClient) ping() {
	c.request(codec.Header{Type: codec.PINGREQ}.Append(nil), codec.PINGRESP)
}

func (c *scriptedClient) subscribe(filter string, o codec.Options) {
	c.request(c.run.subscription(codec.SUBSCRIBE, filter, o, nil), codec.SUBACK)
}

// encode returns a message as it is, identifier included, and expects its ack.
func (c *scriptedClient) encode(m codec.Publish) []byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	if m.QoS > 0 {
		c.unanswered[m.ID] = append(c.unanswered[m.ID], string(m.Topic))
		c.inFlight++
	}
	return m.Append(nil, c.run.version)
}

// numbered returns a message with the next identifier.
func (c *scriptedClient) numbered(m codec.Publish) codec.Publish {
	c.lastID++
	m.ID = c.lastID
	return m
}

// mosquittoWindow is how many QoS 2 messages Mosquitto takes from a 3.x client at once. It acknowledges and drops any more.
const mosquittoWindow = 20

// publish sends messages as fast as the server can take them.
func (c *scriptedClient) publish(messages ...codec.Publish) {
	for _, m := range messages {
		c.await("room to publish", func() bool {
			if m.QoS == 2 && onMosquitto(c.run.setup) {
				return c.inFlight < min(c.receiveMaximum, mosquittoWindow)
			}
			return c.inFlight < c.receiveMaximum
		})
		c.send(c.encode(c.numbered(m)))
	}
}

// markerInterval is how soon a marker is repeated, as a broker with a full queue drops markers too.
const markerInterval = 500 * time.Millisecond

// deliverTo returns once the receivers have all that the broker will give them of what c has published.
func (c *scriptedClient) deliverTo(receivers ...*scriptedClient) {
	c.awaitAcks()
	c.ping()
	r := c.run
	r.markers++
	marker := codec.Publish{Topic: r.topic("marker"), Payload: fmt.Append(nil, r.markers), QoS: 1}
	end := time.Now().Add(r.patience)
	c.publish(marker)
	for _, receiver := range receivers {
		arrived := func() bool { return receiver.lastMarker == string(marker.Payload) }
		for r.stall == "" && !receiver.holdsWithin(markerInterval, arrived) {
			if time.Now().After(end) {
				r.stall = receiver.name + " waits for a marker"
			}
			c.publish(marker)
		}
	}
	c.awaitAcks()
}

// noteState notes whether the server still serves the connection.
func (c *scriptedClient) noteState() {
	c.ping()
	c.await("the close after a refusal", func() bool { return !c.refused })
	c.mu.Lock()
	defer c.mu.Unlock()
	c.note("connection", "closed %t", c.closed)
}

func (c *scriptedClient) awaitClose() {
	c.await("the close", func() bool { return false })
	c.noteState()
}

// leave sends a DISCONNECT, and waits for the server's close.
func (c *scriptedClient) leave(code byte) {
	c.noteState()
	c.send(c.run.disconnect(code))
	c.awaitClose()
}

// vanish closes the socket, after what has been sent.
func (c *scriptedClient) vanish() {
	c.send(nil)
	c.awaitClose()
}
