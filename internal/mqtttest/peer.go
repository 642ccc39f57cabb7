package mqtttest

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
)

// Packet is a packet whose body is valid until its Peer is read again.
type Packet struct {
	codec.Header
	Body []byte
}

// ID returns the packet identifier of an ack.
func (p Packet) ID() uint16 { return uint16(p.Body[0])<<8 | uint16(p.Body[1]) }

// Peer is a client or a broker that does only what it is told.
type Peer struct {
	net.Conn
	Version codec.Version

	in      []byte
	read    int // how much of in has been handed out
	pending []byte
}

// Connect dials and sends a CONNECT, and fails unless it is accepted.
func Connect(address string, hello codec.Connect) (*Peer, error) {
	conn, err := net.Dial("tcp", address)
	if err != nil {
		return nil, err
	}
	return Greet(conn, hello)
}

// Refusal is the code of a CONNACK that refuses.
type Refusal byte

func (r Refusal) Error() string { return fmt.Sprintf("CONNACK %#02x", byte(r)) }

// Greet sends a CONNECT, and closes the connection unless it is accepted.
func Greet(conn net.Conn, hello codec.Connect) (*Peer, error) {
	p := &Peer{Conn: conn, Version: hello.Version}
	p.Queue(hello.Append(nil))
	_ = conn.SetDeadline(time.Now().Add(Patience))
	err := p.awaitConnack()
	_ = conn.SetDeadline(time.Time{})
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	return p, nil
}

func (p *Peer) awaitConnack() error {
	connack, err := p.Next()
	switch {
	case err != nil:
		return err
	case connack.Type != codec.CONNACK || len(connack.Body) < 2:
		return fmt.Errorf("%v in place of a CONNACK", connack.Type)
	case connack.Body[1] != 0:
		return Refusal(connack.Body[1])
	}
	return nil
}

// Hello returns a CONNECT with Clean Start.
func Hello(v codec.Version, clientID string) codec.Connect {
	return codec.Connect{Version: v, CleanStart: true, ClientID: []byte(clientID)}
}

// Dial returns an accepted client, which is closed at the cleanup.
func Dial(t T, address string, hello codec.Connect) *Peer {
	t.Helper()
	p, err := Connect(address, hello)
	Check(t, err)
	t.Cleanup(func() { _ = p.Close() })
	return p
}

// Queue keeps bytes for the next Flush.
func (p *Peer) Queue(b []byte) { p.pending = append(p.pending, b...) }

// Publish queues a message.
func (p *Peer) Publish(m codec.Publish) { p.pending = m.Append(p.pending, p.Version) }

// Ack queues an ack.
func (p *Peer) Ack(kind codec.Type, id uint16) {
	p.pending = (&codec.Ack{Type: kind, ID: id}).Append(p.pending, p.Version)
}

// Subscribe queues a SUBSCRIBE.
func (p *Peer) Subscribe(filter string, o codec.Options) {
	s := codec.Subscribe{Type: codec.SUBSCRIBE, ID: 1}
	s.Add([]byte(filter), o)
	p.pending = s.Append(p.pending, p.Version)
}

// Flush writes what is queued.
func (p *Peer) Flush() (err error) {
	if len(p.pending) > 0 {
		_, err = p.Write(p.pending)
		p.pending = p.pending[:0]
	}
	return err
}

// Next returns the next packet. It flushes before it waits.
func (p *Peer) Next() (Packet, error) {
	for {
		rest := p.in[p.read:]
		h, err := codec.ReadHeader(rest)
		if err == nil && h.Size() <= len(rest) {
			p.read += h.Size()
			return Packet{h, rest[h.Len:h.Size()]}, nil
		}
		if err != nil && !errors.Is(err, codec.ErrShort) {
			return Packet{}, err
		}
		writeErr := p.Flush() // what the other side has sent can still be read
		readErr := p.fill(h.Size())
		if readErr != nil {
			return Packet{}, errors.Join(readErr, writeErr)
		}
	}
}

// fill drops the packets that were handed out, makes room for one of a size, and reads once.
func (p *Peer) fill(packetSize int) error {
	size := max(512, packetSize)
	if len(p.in) == cap(p.in) { // the last read filled the buffer, so a larger one saves reads
		size = max(size, min(2*cap(p.in), 256<<10))
	}
	p.in = append(p.in[:0], p.in[p.read:]...)
	p.read = 0
	p.in = slices.Grow(p.in, max(size-len(p.in), 1))
	n, err := p.Read(p.in[len(p.in):cap(p.in)])
	p.in = p.in[:len(p.in)+n]
	if n > 0 {
		return nil
	}
	return err
}

// Expect fails unless the next packet is of a type.
func (p *Peer) Expect(t T, kind codec.Type) Packet {
	t.Helper()
	_ = p.SetDeadline(time.Now().Add(Patience))
	defer func() { _ = p.SetDeadline(time.Time{}) }()
	got, err := p.Next()
	if err != nil || got.Type != kind {
		t.Fatalf("waiting for %v, got %v %x: %v", kind, got.Type, got.Body, err)
	}
	return got
}

// Answer queues what a receiver owes for a packet, and returns the packet's message if it is a PUBLISH.
func (p *Peer) Answer(in Packet) (m codec.Publish, isMessage bool) {
	switch in.Type {
	case codec.PUBLISH:
		err := m.Decode(p.Version, in.Header, in.Body)
		isMessage = err == nil
		if isMessage && m.QoS > 0 {
			p.Ack(codec.PUBACK+codec.Type(m.QoS-1), m.ID)
		}
	case codec.PUBREL:
		p.Ack(codec.PUBCOMP, in.ID())
	case codec.PINGREQ:
		p.Queue(codec.Header{Type: codec.PINGRESP}.Append(nil))
	}
	return m, isMessage
}

// Receive answers packets until the connection ends, and shows each message to see, which may be nil.
func (p *Peer) Receive(see func(*codec.Publish)) {
	// The message escapes to see. Declared outside the loop, it is allocated once.
	var (
		m         codec.Publish
		isMessage bool
	)
	for {
		in, err := p.Next()
		if err != nil || in.Type == codec.DISCONNECT {
			return
		}
		m, isMessage = p.Answer(in)
		if isMessage && see != nil {
			see(&m)
		}
	}
}
