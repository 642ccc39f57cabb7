package main

import (
	"os"
	"os/exec"
	"strconv"
	"strings"

	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// broker is a real broker in its default settings, but for TCP_NODELAY, without which a quiet client would
// measure Nagle's algorithm. RabbitMQ and NATS set that by default.
type broker struct {
	name  string
	start func(mqtttest.T) *mqtttest.Process
}

const (
	rabbitMQ = "RabbitMQ"
	nats     = "NATS"
	aedes    = "Aedes"
)

var brokers = []broker{
	{"Mosquitto", startMosquitto},
	{rabbitMQ, mqtttest.RabbitMQ},
	{nats, startNATS},
	{aedes, startAedes},
}

// startMosquitto keeps the default limit on a subscriber's queue, which mqtttest.Mosquitto lifts.
func startMosquitto(t mqtttest.T) *mqtttest.Process {
	address := mqtttest.FreeAddress()
	settings := mqtttest.WriteFile(t, "mosquitto.conf", `listener %s 127.0.0.1
allow_anonymous true
set_tcp_nodelay true
`, mqtttest.Port(address))
	return mqtttest.Start(t, address, exec.Command(mqtttest.Program(t, "mosquitto"), "-c", settings))
}

// startNATS runs a process, not the embedded server, so that its memory is its own.
func startNATS(t mqtttest.T) *mqtttest.Process {
	address := mqtttest.FreeAddress()
	settings := mqtttest.WriteFile(t, "nats.conf", `server_name: bench
listen: %q
jetstream {
  store_dir: %q
}
mqtt {
  listen: %q
}
`, mqtttest.FreeAddress(), t.TempDir(), address)
	p := mqtttest.Start(t, address, exec.Command(mqtttest.Program(t, "nats-server"), "-c", settings))
	p.AwaitLog("Server is ready")
	return p
}

func startAedes(t mqtttest.T) *mqtttest.Process {
	const folder = "test/testdata/node"
	_, err := os.Stat(folder + "/node_modules/aedes")
	if err != nil {
		t.Fatalf("Aedes is not installed: work in the repository's top folder, and run npm ci --prefix %s", folder)
	}
	address := mqtttest.FreeAddress()
	return mqtttest.Start(t, address, exec.Command(mqtttest.Program(t, "node"), folder+"/aedes.js", mqtttest.Port(address)))
}

// needOpenFiles fails unless a broker may open so many files. It asks a shell, because Go raises
// this process's limit but gives its children the original one.
func needOpenFiles(t mqtttest.T, files int) {
	out, err := exec.Command("sh", "-c", "ulimit -n").Output()
	mqtttest.Check(t, err)
	limit, err := strconv.Atoi(strings.TrimSpace(string(out)))
	if err == nil && limit < files { // "unlimited" is no number
		t.Fatalf("a broker may open only %d files: run ulimit -n %d first", limit, files)
	}
}
