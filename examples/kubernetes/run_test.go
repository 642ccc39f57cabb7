package kubernetes

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	core "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/util/wait"
)

// patience bounds a wait that would otherwise never end. No test depends on how long something takes.
const patience = time.Minute

// program finds an installed program. Without it the test is skipped, except in CI.
func program(t *testing.T, name string) string {
	for _, candidate := range []string{name, "/usr/sbin/" + name} {
		path, err := exec.LookPath(candidate)
		if err == nil {
			return path
		}
	}
	if os.Getenv("CI") == "true" {
		t.Fatalf("%s is not installed", name)
	}
	t.Skipf("%s is not installed", name)
	return ""
}

// freePorts returns different ports, as it holds each until it has them all.
func freePorts(t *testing.T, count int) []string {
	var ports []string
	for range count {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		check(t, err)
		defer listener.Close()
		ports = append(ports, fmt.Sprint(listener.Addr().(*net.TCPAddr).Port))
	}
	return ports
}

func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	err := wait.PollUntilContextTimeout(t.Context(), 20*time.Millisecond, patience, true, func(context.Context) (bool, error) {
		return condition(), nil
	})
	if err != nil {
		t.Fatalf("waiting until %s: %v", what, err)
	}
}

// startServer runs a command until the test ends, and waits for its port.
func startServer(t *testing.T, port string, cmd *exec.Cmd) {
	cmd.Stderr = t.Output()
	check(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Kill() // the test may have stopped it already
		_ = cmd.Wait()
	})
	awaitPort(t, port)
}

func awaitPort(t *testing.T, port string) {
	eventually(t, "port "+port+" is open", func() bool {
		conn, err := net.Dial("tcp", "127.0.0.1:"+port)
		if err == nil {
			conn.Close()
		}
		return err == nil
	})
}

// get asks the admin port by its Service's name, as another pod would. Sluice does not take such a request as local.
func get(t *testing.T, port, route, token string) (status int, body string) {
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://127.0.0.1:"+port+route, nil)
	check(t, err)
	request.Host = "sluice-admin"
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	client := http.Client{Timeout: patience}
	response, err := client.Do(request)
	check(t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	check(t, err)
	return response.StatusCode, string(text)
}

func probe(t *testing.T, container core.Container, p *core.Probe) int {
	for _, port := range container.Ports {
		if port.Name == p.HTTPGet.Port.String() {
			status, _ := get(t, fmt.Sprint(port.ContainerPort), p.HTTPGet.Path, "")
			return status
		}
	}
	t.Fatalf("the container has no port %s", p.HTTPGet.Port.String())
	return 0
}

const runningValues = `
admin: {port: %s, tokenSecret: {name: sluice-admin}}
redis: {urlSecret: {name: sluice-redis}}
tlsSecrets: [mqtt-cert]
ports: [{name: mqtts, port: %[2]s}]
config: |
  listener "secure" {
    address = "127.0.0.1:%[2]s"
    tls {
      cert_file = "/etc/sluice-tls/mqtt-cert/tls.crt"
      key_file  = "/etc/sluice-tls/mqtt-cert/tls.key"
    }
  }
  upstream "broker" {
    addresses = ["127.0.0.1:%s"]
  }
`

const addedPolicy = `
  policy "added-by-upgrade" {
    match {
      client_id = ["subscriber"]
    }
  }
`

func TestTheRenderedGatewayCarriesTrafficThroughAnUpgrade(t *testing.T) {
	ports := freePorts(t, 4)
	adminPort := ports[0]
	mqttPort := ports[1]
	brokerPort := ports[2]
	redisPort := ports[3]
	broker := exec.Command(program(t, "mosquitto"), "-p", brokerPort)
	startServer(t, brokerPort, broker)
	startServer(t, redisPort, exec.Command(program(t, "redis-server"), "--bind", "127.0.0.1", "--port", redisPort, "--save", "", "--requirepass", "password"))

	secrets := exampleSecrets(t)
	secrets["sluice-redis"]["url"] = "redis://:password@127.0.0.1:" + redisPort
	values := fmt.Sprintf(runningValues, adminPort, mqttPort, brokerPort)
	container := newLocalContainer(t, gateway(t, values), secrets)
	sluice := container.command("run")
	startServer(t, adminPort, sluice)
	awaitPort(t, mqttPort)
	shows := func(route, text string) func() bool {
		return func() bool {
			_, body := get(t, adminPort, route, secrets["sluice-admin"]["token"])
			return strings.Contains(body, text)
		}
	}
	same(t, "startup probe", probe(t, container.spec, container.spec.StartupProbe), http.StatusOK)
	status, _ := get(t, adminPort, "/v1/connections", "")
	same(t, "connections without the token", status, http.StatusUnauthorized)
	eventually(t, "Redis is reached", shows("/metrics", "sluice_cluster_reachable 1"))

	ctx, cancel := context.WithTimeout(t.Context(), 3*patience)
	defer cancel()
	client := func(name string, args ...string) *exec.Cmd {
		certificate := filepath.Join(container.root, "etc/sluice-tls/mqtt-cert/tls.crt")
		common := []string{"-h", "localhost", "-p", mqttPort, "--cafile", certificate, "-t", "greeting", "-q", "1"}
		return exec.CommandContext(ctx, program(t, name), append(common, args...)...)
	}
	var received strings.Builder
	subscriber := client("mosquitto_sub", "-i", "subscriber", "-C", "1")
	subscriber.Stdout = &received
	check(t, subscriber.Start())
	eventually(t, "the subscriber is connected", shows("/v1/connections", `"subscriber"`))

	container.mount(t, gateway(t, values+addedPolicy))
	eventually(t, "the subscriber has the new policy", shows("/v1/connections", "added-by-upgrade"))
	// The message is retained, as the subscription may still be on its way.
	check(t, client("mosquitto_pub", "-r", "-m", "hello").Run())
	check(t, subscriber.Wait())
	same(t, "received", received.String(), "hello\n")

	check(t, broker.Process.Kill())
	eventually(t, "the broker is missed", shows("/readyz", "no broker"))
	same(t, "readiness without a broker", probe(t, container.spec, container.spec.ReadinessProbe), http.StatusOK)
	same(t, "liveness without a broker", probe(t, container.spec, container.spec.LivenessProbe), http.StatusOK)

	check(t, sluice.Process.Signal(syscall.SIGTERM))
	check(t, sluice.Wait())
}
