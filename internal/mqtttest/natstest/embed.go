package natstest

import (
	"context"

	"github.com/hashicorp/go-hclog"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/internal/mqtttest"
	"github.com/mqtt-sluice/sluice/proxy"
)

// Embed runs sluice in this process too, from the text of an HCL file.
func Embed(t mqtttest.T, hcl string) *proxy.Server {
	cfg, found := config.Load(mqtttest.WriteFile(t, "sluice.hcl", "%s", hcl))
	if found.HasErrors() {
		t.Fatalf("%v", found)
	}
	server, err := proxy.New(cfg, hclog.New(&hclog.LoggerOptions{Level: hclog.Error}), "example")
	mqtttest.Check(t, err)
	ctx, stop := context.WithCancel(context.Background())
	drained := make(chan error)
	go func() { drained <- server.Run(ctx) }()
	t.Cleanup(func() {
		stop()
		err := <-drained
		if err != nil {
			t.Errorf("%v", err)
		}
	})
	return server
}
