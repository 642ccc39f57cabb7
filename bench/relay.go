package main

import (
	"crypto/tls"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"time"

	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

type measure struct {
	name string
	of   func(figures) float64
}

var (
	cpu       = measure{"CPU µs", func(f figures) float64 { return f.cpuMicros }}
	roundTrip = measure{"round trip µs", func(f figures) float64 { return f.medianMicros }}
	memory    = measure{"KiB a connection", func(f figures) float64 { return f.kibPerClient }}
)

type workload struct {
	name string
	load
	measure measure
}

var workloads = []workload{
	{"burst", load{clients: 50, batch: 16}, cpu},
	{"bridge", load{clients: 50, batch: 16, mqtt5: true}, cpu},
	{"fleet", load{clients: 1000, batch: 1}, cpu},
	{"qos0", load{clients: 50, batch: 1, qos0: 63}, cpu},
	{"large", load{clients: 8, batch: 8, size: 64 << 10}, cpu},
	{"ping", load{clients: 1, batch: 1}, roundTrip},
	{"idle", load{clients: 5000}, memory},
	{"tls", load{clients: 50, batch: 16, secure: true}, cpu},
	{"tls-idle", load{clients: 2000, secure: true}, memory},
	{"connects", load{clients: 20, batch: 1, reconnect: true}, cpu},
	{"tls-connects", load{clients: 20, batch: 1, reconnect: true, secure: true}, cpu},
	{"fanout", load{clients: 1000, batch: 1, qos0: 1, delivers: true}, cpu},
	{"held", load{clients: 50, batch: 64}, cpu},
}

// pin keeps this process to the first of its cores, and returns the command that gives a relay the last.
func (b *bench) pin() []string {
	status, err := os.ReadFile("/proc/self/status")
	mqtttest.Check(b, err)
	allowed := regexp.MustCompile(`Cpus_allowed_list:.*`).FindString(string(status))
	cores := regexp.MustCompile(`\d+`).FindAllString(allowed, -1)
	taskset := mqtttest.Program(b, "taskset")
	mqtttest.Check(b, exec.Command(taskset, "-a", "-p", "-c", cores[0], strconv.Itoa(os.Getpid())).Run())
	runtime.GOMAXPROCS(1)
	return []string{taskset, "-c", cores[len(cores)-1]}
}

func (b *bench) startSluice(t mqtttest.T, pinned []string, l load, listener, broker string) *mqtttest.Sluice {
	c := mqtttest.Config{Brokers: []string{broker}, Listener: listener, Upstream: "protocol = \"3.1.1\"\n" + l.upstream, Policy: l.policy, Admin: l.admin}
	return mqtttest.StartSluice(t, c, append(slices.Clone(pinned), b.binary)...)
}

func nginx(t mqtttest.T, pinned []string, broker string) *mqtttest.Process {
	address := mqtttest.FreeAddress()
	return mqtttest.Start(t, address, exec.Command(pinned[0], append(slices.Clone(pinned[1:]), mqtttest.Program(t, "nginx"), "-c", mqtttest.WriteFile(t, "nginx.conf", `
load_module /usr/lib/nginx/modules/ngx_stream_module.so;
daemon off;
master_process off;
error_log stderr crit;
pid %s/pid;
events { worker_connections 19000; }
stream { server { listen %s; proxy_pass %s; } }
`, t.TempDir(), address, broker))...))
}

// measure starts a relay afresh, and plays a load through it at a broker that only acknowledges.
func (b *bench) measure(pinned []string, name string, l load) figures {
	return within(b, func(t mqtttest.T) figures {
		var (
			relay          *mqtttest.Process
			sluice         *mqtttest.Sluice
			trust          *tls.Config
			listener, bind string
		)
		if l.secure {
			ca := mqtttest.NewAuthority(t)
			cert := ca.Issue(t, "127.0.0.1", time.Hour)
			trust = ca.Trust(t, nil)
			trust.CurvePreferences = []tls.CurveID{tls.X25519} // which both relays have
			listener = cert.Block("")
			bind = "ssl crt " + cert.BothFile
		}
		broker, brokersEnds := l.startBroker(t)
		switch name {
		case "haproxy":
			relay = mqtttest.HAProxy(t, broker, bind, "", slices.Clone(pinned)...)
		case "nginx":
			relay = nginx(t, pinned, broker)
		default:
			sluice = b.startSluice(t, pinned, l, listener, broker)
			relay = sluice.Process
		}
		empty := relay.Memory("VmRSS")
		senders := l.connect(t, relay.Address, trust)
		if l.delivers {
			senders = swapRoles(t, senders, brokersEnds)
		}
		wait := l.observe(sluice)
		defer wait()
		f := l.play(t, relay, senders, trust, b.length)
		f.kibPerClient = (relay.Memory("VmRSS") - empty) / 1024 / float64(l.clients)
		return f
	})
}

func (b *bench) relay(chosen []string) {
	for _, name := range chosen {
		if !slices.ContainsFunc(workloads, func(w workload) bool { return w.name == name }) {
			b.Fatalf("there is no workload %q: docs/performance.md lists them", name)
		}
	}
	pinned := b.pin()
	fmt.Printf("%-12s %-17s %9s %9s %9s %6s %16s\n", "workload", "figure", "haproxy", "nginx", "sluice", "ratio", "sluice, a second")
	for _, w := range workloads {
		if len(chosen) > 0 && !slices.Contains(chosen, w.name) {
			continue
		}
		runs := map[string][]figures{}
		for range b.rounds {
			for _, name := range []string{"haproxy", "nginx", "sluice"} {
				if name != "nginx" || !w.secure {
					runs[name] = append(runs[name], b.measure(pinned, name, w.load))
				}
			}
		}
		haproxy := median(runs["haproxy"], w.measure.of)
		sluice := median(runs["sluice"], w.measure.of)
		best := haproxy
		nginxColumn := "-"
		if !w.secure {
			nginx := median(runs["nginx"], w.measure.of)
			best = min(best, nginx)
			nginxColumn = fmt.Sprintf("%.2f", nginx)
		}
		fmt.Printf("%-12s %-17s %9.2f %9s %9.2f %6.2f %16.0f\n", w.name, w.measure.name, haproxy, nginxColumn, sluice, sluice/best,
			median(runs["sluice"], func(f figures) float64 { return f.perSecond }))
	}
}
