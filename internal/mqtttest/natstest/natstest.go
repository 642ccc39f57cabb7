// Package natstest runs NATS in this process, as a real broker that speaks only MQTT 3.1.1.
package natstest

import (
	"strconv"
	"time"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// Start returns the broker's address. It resends a message that is not acknowledged within ackWait.
func Start(t mqtttest.T, ackWait time.Duration) string {
	t.Helper()
	address := mqtttest.FreeAddress()
	port, _ := strconv.Atoi(mqtttest.Port(address))
	s, err := server.NewServer(&server.Options{
		ServerName: "legacy", Host: "127.0.0.1", Port: server.RANDOM_PORT, NoSigs: true, NoLog: true,
		JetStream: true, StoreDir: t.TempDir(), JetStreamMaxStore: 1 << 30,
		MQTT: server.MQTTOpts{Host: "127.0.0.1", Port: port, AckWait: ackWait},
	})
	mqtttest.Check(t, err)
	s.Start()
	t.Cleanup(func() {
		s.Shutdown()
		s.WaitForShutdown()
	})
	ready := s.ReadyForConnections(mqtttest.Patience)
	if !ready {
		t.Fatalf("NATS did not start")
	}
	return address
}
