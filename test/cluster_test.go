//go:build unix

package test

import (
	"context"
	"fmt"
	"io"
	"math"
	"net"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/eclipse/paho.golang/paho"

	"github.com/mqtt-sluice/sluice/codec"
	. "github.com/mqtt-sluice/sluice/internal/mqtttest"
)

type fleet []*Sluice

func startFleet(t *testing.T, redisURL string, c Config) (f fleet) {
	c.Top += fmt.Sprintf("\ncluster {\nredis = %q\n}", redisURL)
	for range 3 {
		f = append(f, start(t, c))
	}
	f.awaitReplicas(3)
	return f
}

func (f fleet) awaitReplicas(n float64) {
	for _, s := range f {
		s.AwaitMetric(1, "sluice_cluster_reachable")
		s.AwaitMetric(n, "sluice_cluster_replicas")
	}
}

func share(s *Sluice, setting string) float64 { return s.Metric("sluice_limit_current", setting) }

func awaitShare(t *testing.T, s *Sluice, setting string, least float64, after string) {
	t.Helper()
	began := time.Now()
	Eventually(t, fmt.Sprint("a share of ", least), func() bool { return share(s, setting) >= least })
	t.Logf("the share came %v after %s", time.Since(began).Round(10*time.Millisecond), after)
}

// seated tries again as a client would, since the free seats may be another replica's for a moment.
func seated(t *testing.T, s *Sluice, hello codec.Connect) (p *Peer) {
	Eventually(t, "a seat", func() bool {
		p, _ = Connect(s.Address, hello)
		return p != nil
	})
	return p
}

// meter is a broker that counts.
type meter struct{ atomic.Int64 }

func (m *meter) see(context.Context, string, *codec.Publish) { m.Add(1) }

// awaitRate waits for two seconds over which the rate is within a tenth of want.
func (m *meter) awaitRate(t *testing.T, want float64, when string) {
	t.Helper()
	Eventually(t, fmt.Sprintf("%v messages a second %s", want, when), func() bool {
		first, began := m.Load(), time.Now()
		time.Sleep(2 * time.Second)
		rate := float64(m.Load()-first) / time.Since(began).Seconds()
		t.Logf("%.0f messages a second %s", rate, when)
		return math.Abs(rate-want) <= want/10
	})
}

func TestAFleetSharesARateAndSharesFollowTheLoad(t *testing.T) {
	t.Parallel()
	var broker meter
	url := "redis://" + Redis(t).Address
	f := startFleet(t, url, legacy(Sink(t, broker.see), "messages_per_second = 600\nburst = 120"))
	const setting = "messages_per_second"
	began := time.Now()
	var stops []func()
	for i, s := range f {
		stops = append(stops, flood(t, s.Address, Hello(codec.V311, fmt.Sprint(i))))
	}
	broker.awaitRate(t, 600, "under even load")
	stops[1]()
	stops[2]()
	awaitShare(t, f[0], setting, 560, "the load elsewhere stopped")
	broker.awaitRate(t, 600, "with all load on one")
	stops[0]()
	flood(t, f[1].Address, Hello(codec.V5, "shifted"))
	awaitShare(t, f[1], setting, 560, "the load shifted")
	if most := 120 + 600*time.Since(began).Seconds(); float64(broker.Load()) > most*1.05 {
		t.Errorf("%d messages crossed, and the limit allows %.0f", broker.Load(), most)
	}

	flood(t, f[0].Address, Hello(codec.V5, "heir"))
	f[1].Kill()
	awaitShare(t, f[0], setting, 560, "a replica was killed")
	same(t, "exit status", f[2].Stop(), 0)
	// The drain has taken it off the list by the time that it exits.
	same(t, "replicas", output(t, Program(t, "redis-cli"), "-u", url, "zcard", "sluice:v1:replicas"), "1\n")
	awaitShare(t, f[0], setting, 600, "a replica drained")
}

func TestAFleetNeverExceedsAWindowOrACapAndStarvesNobody(t *testing.T) {
	t.Parallel()
	for _, window := range []int64{2, 12} {
		t.Run(fmt.Sprint("max_inflight ", window), func(t *testing.T) {
			t.Parallel()
			var served [3]atomic.Int64
			var inFlight, most atomic.Int64
			broker := Sink(t, func(_ context.Context, clientID string, _ *codec.Publish) {
				if n := inFlight.Add(1); n > most.Load() {
					most.Store(n)
				}
				time.Sleep(5 * time.Millisecond)
				inFlight.Add(-1)
				served[clientID[0]-'0'].Add(1)
			})
			c := legacy(broker, fmt.Sprintf("max_inflight = %d\nmax_connections = 30", window))
			c.Policy = "to_broker {\nwindow = 1\n}" // so that the broker sees all that is in flight
			f := startFleet(t, "redis://"+Redis(t).Address, c)
			for n := range 30 {
				replica := n / 10 // an even part each, which holds even if Redis seems to be away for a while
				floodOn(t, seated(t, f[replica], Hello(codec.V5, fmt.Sprint(replica, "-", n))))
			}
			for i := range 2 * len(f) {
				goal := served[i%3].Load() + 50
				Eventually(t, "each replica's turn", func() bool { return served[i%3].Load() >= goal })
				_, err := Connect(f[i%3].Address, Hello(codec.V5, "0 too many"))
				same(t, "over the cap", err, error(Refusal(0x89)))
			}
			if most.Load() > window {
				t.Errorf("%d were in flight", most.Load())
			}
		})
	}
}

// It runs alone, because the replicas must hand over their shares before the crowd is refused.
func TestACrowdAtOneReplicaGetsTheFleetsSeatsAndANewKeyItsBurst(t *testing.T) {
	c := legacy(Sink(t, nil), "max_connections = 90")
	c.Policy, c.Top = `quota = "q"`, "quota \"q\" {\nkey = \"policy\"\nmessages_per_second = 0.01\nburst = 300\n}"
	f := startFleet(t, "redis://"+Redis(t).Address, c)
	peers := make([]*Peer, 80)
	crowd(len(peers), func(i int) { peers[i], _ = Connect(f[0].Address, Hello(codec.V5, fmt.Sprint(i))) })
	for i, p := range peers {
		if p == nil {
			t.Fatalf("client %d was refused", i)
		}
		defer p.Close()
		p.Publish(codec.Publish{Topic: []byte("t"), QoS: 1, ID: 1})
		p.Expect(t, codec.PUBACK)
	}
}

func TestAFleetSharesAQuota(t *testing.T) {
	t.Parallel()
	var broker meter
	c := legacy(Sink(t, broker.see), "")
	c.Policy, c.Top = `quota = "tenant"`, "quota \"tenant\" {\nkey = \"username\"\nmessages_per_second = 300\nmax_connections = 2\n}"
	redis := Redis(t)
	f := startFleet(t, "redis://"+redis.Address, c)
	hello := Hello(codec.V5, "")
	hello.HasUsername, hello.Username = true, []byte("odd *name*\r\n")
	for _, s := range f[:2] {
		floodOn(t, seated(t, s, hello))
	}
	_, err := Connect(f[2].Address, hello)
	same(t, "a third connection", err, error(Refusal(0x97)))
	broker.awaitRate(t, 300, "for the tenant")

	cli := func(args ...string) string {
		return output(t, Program(t, "redis-cli"), append([]string{"-p", Port(redis.Address)}, args...)...)
	}
	for key := range strings.FieldsSeq(cli("keys", "*")) {
		if !strings.HasPrefix(key, "sluice:v1:") || strings.Contains(key, "odd") || cli("pttl", key) == "-1\n" {
			t.Errorf("key %q lacks its version or its expiry, or has a client's text", key)
		}
	}
}

func TestTrafficGoesOnWhileRedisIsAway(t *testing.T) {
	t.Parallel()
	redis, broker := Redis(t), mosquitto(t)
	f := startFleet(t, "redis://"+redis.Address, legacy(broker, "messages_per_second = 600\nmax_inflight = 30"))
	streams := []*stream{newStream(t, f[0].Address, f[2].Address, 1), newStream(t, f[1].Address, f[2].Address, 2)}
	for _, outage := range []struct{ begin, end func() }{
		{func() { redis.Signal(syscall.SIGSTOP) }, func() { redis.Signal(syscall.SIGCONT) }},
		{redis.Kill, redis.Restart},
	} {
		awaitShare(t, f[0], "messages_per_second", 250, "the start")
		awaitShare(t, f[1], "messages_per_second", 250, "the start")
		outage.begin()
		var kept []float64
		for _, s := range f {
			s.AwaitMetric(0, "sluice_cluster_reachable")
			kept = append(kept, share(s, "messages_per_second"))
		}
		for i, stream := range streams {
			stream.flow(200)
			same(t, "the share", share(f[i], "messages_per_second"), kept[i])
		}
		outage.end()
		f.awaitReplicas(3)
	}
	streams[1].finish(false)
	awaitShare(t, f[0], "messages_per_second", 560, "Redis was back and the other load stopped")
	streams[0].finish(false)
	f[0].AwaitLog("Redis is unreachable")
}

func TestASessionResumesOnAnotherReplicaUntilItExpires(t *testing.T) {
	t.Parallel()
	redis := Redis(t)
	f := startFleet(t, "redis://"+redis.Address, legacy(mosquitto(t), "sessions = \"shared\"\nproperties = \"envelope\""))
	connect := func(s *Sluice, id string, seconds uint32) *client5 {
		hello := login{id: id, persistent: true}.hello()
		expiry(seconds)(hello)
		return connect5(t, s.Address, hello)
	}
	leave := func(id string, seconds uint32) {
		c := connect(f[0], id, seconds)
		c.follow(paho.SubscribeOptions{Topic: id, QoS: 1, NoLocal: true}, new(42))
		c.disconnect()
	}
	leave("unread", 1)
	// A record that is not read within 250 ms is done without, so on a busy machine each part may take several rounds.
	round := 0
	Eventually(t, "an expired session to be absent", func() bool {
		round++
		id := fmt.Sprint("brief-", round)
		leave(id, 1)
		time.Sleep(2 * time.Second)
		return !connect(f[1], id, 1).welcome.SessionPresent
	})
	other := connect(f[1], "other", 0)
	Eventually(t, "a session to resume with its options", func() bool {
		round++
		id := fmt.Sprint("lasting-", round)
		leave(id, 600)
		resumed := connect(f[2], id, 600)
		same(t, "a lasting session is present", resumed.welcome.SessionPresent, true)
		resumed.publish(message{id, "own", 1, false})
		other.publish(message{id, "another's", 1, false})
		p := resumed.receive()
		return fmt.Sprintf("%s %v", p.Payload, shown(p.Properties.SubscriptionIdentifier)) == "another's 42"
	})

	redis.Signal(syscall.SIGSTOP)
	same(t, "a session whose record cannot be read is present", connect(f[1], "unread", 1).welcome.SessionPresent, true)
}

func TestRedisIsReachedWithAPasswordOverTLSAndThroughSentinel(t *testing.T) {
	t.Parallel()
	const password = "s3cret/word"
	ca, secured, watcher := NewAuthority(t), FreeAddress(), FreeAddress()
	cert := ca.Issue(t, "127.0.0.1", time.Hour)
	master := Redis(t, "--requirepass", password, "--repl-diskless-sync-delay", "0", "--tls-port", Port(secured), "--tls-auth-clients", "no",
		"--tls-cert-file", cert.File, "--tls-key-file", cert.KeyFile)
	Redis(t, "--requirepass", password, "--masterauth", password, "--replicaof", "127.0.0.1", Port(master.Address)).AwaitLog("Finished with success")
	sentinel := Start(t, watcher, exec.Command(Program(t, "redis-server"), WriteFile(t, "sentinel.conf", `bind 127.0.0.1
port %s
sentinel monitor main 127.0.0.1 %s 1
sentinel auth-pass main %s
sentinel down-after-milliseconds main 1000
sentinel failover-timeout main 3000
`, Port(watcher), Port(master.Address), password), "--sentinel"))
	sentinel.AwaitLog("+slave")

	broker := Sink(t, nil)
	replica := func(url, more string) *Sluice {
		return start(t, Config{Brokers: []string{broker}, Top: fmt.Sprintf("cluster {\nredis = %q\n%s\n}", url, more)})
	}
	f := fleet{replica("redis://:s3cret%2Fword@"+watcher+"?master_name=main", ""), replica("rediss://:s3cret%2Fword@"+secured, fmt.Sprintf("ca_file = %q", ca.File))}
	apart, wrong := replica("redis://:s3cret%2Fword@"+master.Address, `prefix = "other"`), replica("redis://:s3cretive@"+master.Address, "")
	f.awaitReplicas(2)
	fleet{apart}.awaitReplicas(1)
	wrong.AwaitLog("WRONGPASS")
	same(t, "the starter share", share(wrong, `"max_inflight"`), 102)

	master.Kill()
	sentinel.AwaitLog("+switch-master")
	f[:1].awaitReplicas(1)
	for _, s := range append(f, apart, wrong) {
		if strings.Contains(s.Log()+s.Get("/")+s.Get("/metrics"), "s3cret") {
			t.Error("the password is shown")
		}
	}
}

func TestWhileRedisIsAwayAReplicaHasItsEvenPartOfACap(t *testing.T) {
	t.Parallel()
	redis := Redis(t)
	f := startFleet(t, "redis://"+redis.Address, legacy(Sink(t, nil), "max_connections = 30"))
	redis.Signal(syscall.SIGSTOP)
	f[0].AwaitMetric(0, "sluice_cluster_reachable")
	// On a busy machine another replica's lease may have lapsed just before, and the part is then larger.
	part := math.Ceil(30 / f[0].Metric("sluice_cluster_replicas"))
	Eventually(t, "an even part", func() bool { return share(f[0], "max_connections") >= 10 })
	places := share(f[0], "max_connections")
	if places > part {
		t.Fatalf("it has %v places, want at most %v", places, part)
	}
	for _, id := range numbers(int(places)) {
		defer seated(t, f[0], Hello(codec.V5, id)).Close()
	}
	_, err := Connect(f[0].Address, Hello(codec.V5, "too many"))
	same(t, "over its part of the cap", err, error(Refusal(0x89)))

	redis.Signal(syscall.SIGCONT)
	Eventually(t, "an idle replica to give its part back", func() bool {
		return f[1].Metric("sluice_cluster_reachable") == 1 && share(f[1], "max_connections") == 0
	})
}

func TestAReplicaFollowsANameThatMovesWhileTheOldRedisStillAnswers(t *testing.T) {
	t.Parallel()
	old, next := Redis(t), Redis(t)
	var target atomic.Pointer[Process]
	target.Store(old)
	name := Serve(t, func(_ context.Context, near net.Conn) {
		far, err := net.Dial("tcp", target.Load().Address)
		if err != nil {
			return
		}
		var back sync.WaitGroup
		back.Go(func() { _, _ = io.Copy(near, far) })
		_, _ = io.Copy(far, near)
		_ = far.Close()
		back.Wait()
	})
	s := start(t, Config{Brokers: []string{Sink(t, nil)}, Top: fmt.Sprintf("cluster {\nredis = \"redis://%s\"\n}", name)})
	fleet{s}.awaitReplicas(1)
	target.Store(next)
	Eventually(t, "a lease in the new Redis", func() bool {
		return output(t, Program(t, "redis-cli"), "-p", Port(next.Address), "zcard", "sluice:v1:replicas") == "1\n"
	})
}

func TestAReplicaMovesOnFromASentinelThatFreezesWithItsMaster(t *testing.T) {
	t.Parallel()
	// Each Sentinel names a master of its own, so that the test needs no election.
	var masters, sentinels [2]*Process
	for i := range masters {
		masters[i] = Redis(t)
		address := FreeAddress()
		file := WriteFile(t, "sentinel.conf", "bind 127.0.0.1\nport %s\nsentinel monitor main 127.0.0.1 %s 1\n", Port(address), Port(masters[i].Address))
		sentinels[i] = Start(t, address, exec.Command(Program(t, "redis-server"), file, "--sentinel"))
	}
	hasLease := func(master *Process) bool {
		return output(t, Program(t, "redis-cli"), "-p", Port(master.Address), "zcard", "sluice:v1:replicas") == "1\n"
	}
	sentinels[1].Signal(syscall.SIGSTOP)
	url := fmt.Sprintf("redis://%s?master_name=main&addr=%s", sentinels[0].Address, sentinels[1].Address)
	start(t, Config{Brokers: []string{Sink(t, nil)}, Top: fmt.Sprintf("cluster {\nredis = %q\n}", url)})
	Eventually(t, "a lease at the first master", func() bool { return hasLease(masters[0]) })

	sentinels[0].Signal(syscall.SIGSTOP)
	masters[0].Signal(syscall.SIGSTOP)
	sentinels[1].Signal(syscall.SIGCONT)
	Eventually(t, "a lease at the second master", func() bool { return hasLease(masters[1]) })
}
