package main

import (
	"context"
	"encoding/binary"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

const (
	consumerFilter = "site/#"
	floodPrefix    = "site/flood/"
	neighbourTopic = "site/neighbour"
	bystanderTopic = "bystander"
	retainedPrefix = "settings/"
	markerTopic    = "marker" // nobody subscribes to it

	stormLimit     = 2 * time.Minute
	reconnectPause = time.Second
)

// outcome is what the clients of a storm saw.
type outcome struct {
	Messages  int          `json:"messages"` // in the flood, times the consumers
	Lost      int          `json:"lost"`     // of those, never delivered
	Neighbour quietOutcome `json:"neighbour"`
	Bystander quietOutcome `json:"bystander"`
	Seconds   float64      `json:"seconds"` // until the flood's last delivery or ack
	Refused   int          `json:"refused"` // connects that failed and were tried again
	Closed    int          `json:"closed"`  // connections that the server ended
	// TimedOut says that the storm was stopped at stormLimit. What was still on its way then counts as lost.
	TimedOut bool `json:"timed_out"`
}

// stormRun is a storm that is being played.
type stormRun struct {
	storm
	addresses []string
	began     time.Time
	clients   sync.WaitGroup

	flood          *floodTally
	neighbour      quietTally
	bystander      quietTally
	finished       atomic.Int64 // senders that have every ack, or whose connection ended
	refused        atomic.Int64
	closed         atomic.Int64
	consumerClosed atomic.Bool
}

// play runs the storm until its outcome is certain. The subscribers use the first address,
// the neighbour the last, and the senders each in turn.
func (s storm) play(t mqtttest.T, addresses ...string) outcome {
	r := &stormRun{storm: s, addresses: addresses, flood: newFloodTally(s.deliveries())}
	defer r.clients.Wait()
	ctx, stop := context.WithCancel(context.Background())
	defer stop()

	parts := r.prepareSubscribers(ctx, t)
	parts = append(parts, r.prepareQuietClients(ctx, t)...)
	parts = append(parts, r.prepareSenders(ctx, t)...)
	r.began = time.Now()
	for _, p := range parts {
		r.clients.Go(p)
	}
	for !r.isOver() && r.elapsed() < stormLimit {
		time.Sleep(quietInterval)
	}
	return r.outcome()
}

// part is what a client does from the storm's start on.
type part func()

func (r *stormRun) elapsed() time.Duration { return time.Since(r.began) }

// isOver reports whether every message has been delivered or is known to be lost.
func (r *stormRun) isOver() bool {
	if int(r.finished.Load()) < r.senders {
		return false
	}
	missing, end := r.flood.state()
	// The neighbour's messages take the flood's way to the consumer, so a late one shows that this way is empty.
	// A delivery to any other consumer moves the end, so they are waited for while they still get messages.
	floodSettled := missing == 0 || r.neighbour.provesLoss(end)
	consumerSettled := r.consumerClosed.Load() || (floodSettled && r.neighbour.isSettled(end))
	return consumerSettled && r.bystander.isSettled(end)
}

func (r *stormRun) outcome() outcome {
	missing, end := r.flood.state()
	return outcome{
		Messages:  r.deliveries(),
		Lost:      missing,
		Neighbour: r.neighbour.outcome(end),
		Bystander: r.bystander.outcome(end),
		Seconds:   end.Seconds(),
		Refused:   int(r.refused.Load()),
		Closed:    int(r.closed.Load()),
		TimedOut:  r.elapsed() >= stormLimit,
	}
}

// connect returns an accepted client, whose connection is closed when ctx ends.
func connect(ctx context.Context, address string, hello codec.Connect) (*mqtttest.Peer, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	return mqtttest.Greet(conn, hello)
}

// mustConnect is for the clients that connect before the storm, when nothing excuses a refusal.
func mustConnect(ctx context.Context, t mqtttest.T, address string, hello codec.Connect) *mqtttest.Peer {
	p, err := connect(ctx, address, hello)
	mqtttest.Check(t, err)
	return p
}

// retry calls attempt until a client is let in, as a device would. It returns nil if ctx ends first.
func (r *stormRun) retry(ctx context.Context, attempt func() (*mqtttest.Peer, error)) *mqtttest.Peer {
	for ctx.Err() == nil {
		p, err := attempt()
		if err == nil {
			return p
		}
		r.refused.Add(1)
		time.Sleep(reconnectPause)
	}
	return nil
}

func cleanHello(clientID string) codec.Connect { return mqtttest.Hello(codec.V311, clientID) }

// writerFor returns a second Peer on a connection, so that one goroutine can write while another reads.
func writerFor(p *mqtttest.Peer) *mqtttest.Peer {
	return &mqtttest.Peer{Conn: p.Conn, Version: p.Version}
}

func packetID(n int) uint16 { return uint16(n%65535 + 1) }

// A payload starts with its message's number.
func setNumber(payload []byte, n int) { binary.BigEndian.PutUint32(payload, uint32(n)) }
func numberOf(payload []byte) int     { return int(binary.BigEndian.Uint32(payload)) }
