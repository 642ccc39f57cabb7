package admission

import (
	"context"
	"net/netip"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/admission/unaccepted"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session"
)

// connection stands in for both the link and the session of an entry.
type connection struct {
	driver.Link
	Session
	entry  *Entry
	socket *unaccepted.Socket

	mu                            sync.Mutex // held during an event
	left, undelivered, superseded bool
	end                           context.CancelFunc
	open                          context.Context
}

func (c *connection) Post(f func(*turn.Turn)) bool {
	go func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		f(nil)
		c.entry.Settle()
	}()
	return true
}

func (c *connection) Wake()        { c.Post(func(*turn.Turn) {}) }
func (c *connection) Closed() bool { return c.superseded }

func (c *connection) Standing() session.Standing {
	return session.Standing{LeftUnanswered: c.left, HasUndelivered: c.undelivered, Flushing: c.left && c.undelivered, Finishing: c.left}
}

func (c *connection) Supersede(*turn.Turn) {
	c.superseded = true
	c.end()
}

// event runs f as an event, and waits for all that follows from it.
func (c *connection) event(f func()) {
	c.Post(func(*turn.Turn) { f() })
	synctest.Wait()
}

func (c *connection) leave() { c.event(func() { c.left = true }) }
func (c *connection) hold()  { c.event(func() { c.undelivered = true }) }

func (c *connection) reach(s stage) { c.event(func() { c.entry.gate.setStage(c.entry, s) }) }

// waitFor returns how long the connection waits for its turn, if its client gives up after a timeout.
func (c *connection) waitFor(timeout time.Duration) time.Duration {
	ctx, cancel := context.WithTimeout(c.open, timeout)
	defer cancel()
	began := time.Now()
	c.entry.awaitTurn(ctx, attempt{socket: c.socket})
	return time.Since(began)
}

// device is the connections of one client identifier.
type device struct {
	t    *testing.T
	gate *Gate
	pool *unaccepted.Lobby
}

func withDevice(t *testing.T, f func(d *device)) {
	synctest.Test(t, func(t *testing.T) {
		pool := unaccepted.NewLobby(func() unaccepted.Bounds { return unaccepted.Bounds{Connections: 100, Places: 100} })
		f(&device{t: t, gate: NewGate(nil, nil), pool: pool})
	})
}

// connect registers the CONNECT of the socket that was the nth to arrive.
func (d *device) connect(nth uint64, username string) *connection {
	c := &connection{socket: d.pool.Add(netip.Addr{}, 0)}
	c.socket.Wait(0)
	c.open, c.end = context.WithCancel(d.t.Context())
	c.entry = d.gate.Register(c, c, Client{ID: "device", Username: username, Credentials: HashCredentials([]byte(username)), Arrival: nth})
	synctest.Wait()
	return c
}

// stuck returns an accepted connection whose client has gone, and whose flush does not end.
func (d *device) stuck(username string) *connection {
	old := d.connect(0, username)
	old.reach(accepted)
	old.hold()
	old.leave()
	return old
}

func (d *device) expectWait(c *connection, timeout, want time.Duration) {
	d.t.Helper()
	if got := c.waitFor(timeout); got != want {
		d.t.Errorf("attempt %d waited for %v, want %v", c.entry.client.Arrival, got, want)
	}
}

func TestAnAbandonedConnectIsSupersededWhateverItsUsernameUnlessItBroughtPackets(t *testing.T) {
	withDevice(t, func(d *device) {
		bare := d.connect(1, "token 1")
		bare.leave()
		withPackets := d.connect(2, "token 2")
		withPackets.hold()
		withPackets.leave()
		present := d.connect(3, "token 3")
		d.connect(4, "token 4")
		if !bare.superseded || withPackets.superseded || present.superseded {
			d.t.Errorf("superseded: %t, %t and %t, want only the first", bare.superseded, withPackets.superseded, present.superseded)
		}
	})
}

func TestAnOvertakenConnectIsHeldUntilItsCloseHasBeenRead(t *testing.T) {
	for name, overtake := range map[string]func(d *device) *connection{
		"it is read late": func(d *device) *connection {
			d.connect(2, "u")
			return d.connect(1, "u")
		},
		"it is dialled late": func(d *device) *connection {
			abandoned := d.connect(1, "token 1")
			d.connect(2, "token 2").reach(dialled)
			return abandoned
		},
	} {
		t.Run(name, func(t *testing.T) {
			withDevice(t, func(d *device) {
				abandoned := overtake(d)
				time.AfterFunc(closeWait/2, func() { abandoned.Post(func(*turn.Turn) { abandoned.left = true }) })
				abandoned.entry.awaitOwnClose(abandoned.open)
				if abandoned.open.Err() == nil {
					d.t.Error("it went on to the broker")
				}
			})
		})
	}
}

func TestImpatientAttemptsShareOneWaitForAFlush(t *testing.T) {
	for name, usernames := range map[string][3]string{"the same client": {"u", "u", "u"}, "fresh tokens": {"a", "b", "c"}} {
		t.Run(name, func(t *testing.T) {
			withDevice(t, func(d *device) {
				d.stuck(usernames[0])
				first := d.connect(1, usernames[1])
				d.expectWait(first, 2*time.Second, 2*time.Second)
				first.leave()
				d.expectWait(d.connect(2, usernames[2]), 2*time.Second, flushWait-2*time.Second)
			})
		})
	}
}

func TestImpatientAttemptsShareOneWaitForAnUnansweredConnect(t *testing.T) {
	withDevice(t, func(d *device) {
		unanswered := d.connect(0, "u")
		unanswered.reach(dialled)
		first := d.connect(1, "u")
		d.expectWait(first, 2*time.Second, 2*time.Second)
		first.leave()
		d.expectWait(d.connect(2, "u"), 2*time.Second, flushWait-2*time.Second)
	})
}

func TestAGuessDoesNotUseUpTheClientsOwnWait(t *testing.T) {
	withDevice(t, func(d *device) {
		d.stuck("u")
		d.expectWait(d.connect(1, "guess"), time.Hour, flushWait)
		d.expectWait(d.connect(2, "u"), time.Hour, flushWait)
	})
}

func TestALaterBacklogGetsAWholeWait(t *testing.T) {
	withDevice(t, func(d *device) {
		old := d.connect(0, "u")
		old.reach(accepted)
		old.hold()
		first := d.connect(1, "u")
		d.expectWait(first, 2*time.Second, 2*time.Second)
		first.leave()
		old.event(func() { old.undelivered = false })
		old.hold()
		d.expectWait(d.connect(2, "u"), time.Hour, flushWait)
	})
}
