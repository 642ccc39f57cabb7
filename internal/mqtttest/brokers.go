package mqtttest

import (
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"time"
)

// Mosquitto starts a broker that queues without limit, and keeps its sessions over a Stop. more is added to its configuration.
func Mosquitto(t T, more string) *Process {
	t.Helper()
	me, err := user.Current()
	Check(t, err)
	program := Program(t, "mosquitto")
	address := FreeAddress()
	return Start(t, address, exec.Command(program, "-c", WriteFile(t, "mosquitto.conf", `user %s
allow_anonymous true
max_queued_messages 0
set_tcp_nodelay true
persistence true
persistence_location %s/
listener %s 127.0.0.1
%s
`, me.Username, t.TempDir(), Port(address), more)))
}

// rabbitServer is Debian's start script, without the wrapper that wants the system's own folders and user.
const rabbitServer = "/usr/lib/rabbitmq/bin/rabbitmq-server"

// RabbitMQ starts Debian's broker with its MQTT plugin, and an epmd of its own.
func RabbitMQ(t T) *Process {
	t.Helper()
	Program(t, rabbitServer)
	dir := t.TempDir()
	address := FreeAddress()
	epmd := FreeAddress()
	Start(t, epmd, exec.Command(Program(t, "epmd"), "-address", "127.0.0.1", "-port", Port(epmd)))
	cmd := exec.Command(rabbitServer)
	cmd.Dir = dir
	cmd.Env = append(os.Environ(),
		"HOME="+dir, "ERL_EPMD_ADDRESS=127.0.0.1", "ERL_EPMD_PORT="+Port(epmd),
		"RABBITMQ_ALLOW_INPUT=true", // the script then becomes the broker, rather than its parent
		"RABBITMQ_NODENAME=rabbit@localhost", "RABBITMQ_DIST_PORT="+Port(FreeAddress()),
		"RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS=-noinput -start_epmd false -kernel inet_dist_use_interface {127,0,0,1}",
		"RABBITMQ_CONF_ENV_FILE="+filepath.Join(dir, "none"), "RABBITMQ_LOGS=-",
		"RABBITMQ_MNESIA_BASE="+filepath.Join(dir, "data"), "RABBITMQ_LOG_BASE="+filepath.Join(dir, "log"),
		"RABBITMQ_ENABLED_PLUGINS_FILE="+WriteFile(t, "enabled_plugins", "[rabbitmq_mqtt].\n"),
		"RABBITMQ_CONFIG_FILE="+WriteFile(t, "rabbitmq.conf", "listeners.tcp = none\nmqtt.listeners.tcp.1 = %s\nlog.console.level = info\n", address))
	p := Start(t, address, cmd)
	p.AwaitLog("Server startup complete")
	return p
}

// Redis starts a server that keeps nothing on disk. args are added to its command line.
func Redis(t T, args ...string) *Process {
	t.Helper()
	address := FreeAddress()
	own := []string{"--bind", "127.0.0.1", "--port", Port(address), "--save", "", "--dir", t.TempDir()}
	return Start(t, address, exec.Command(Program(t, "redis-server"), append(own, args...)...))
}

// HAProxy starts a TCP relay on one thread. bind and server are options for those two lines.
// wrapper, if any, is the command that runs it.
func HAProxy(t T, upstream, bind, server string, wrapper ...string) *Process {
	t.Helper()
	address := FreeAddress()
	args := append(wrapper, Program(t, "haproxy"), "-db", "-f", WriteFile(t, "haproxy.cfg", `global
  nbthread 1
  maxconn 9200
listen relay
  mode tcp
  timeout connect %[1]d
  timeout client %[1]d
  timeout server %[1]d
  bind %s %s
  server broker %s %s
`, (10*time.Minute).Milliseconds(), address, bind, upstream, server))
	return Start(t, address, exec.Command(args[0], args[1:]...))
}
