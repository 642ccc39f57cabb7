package config

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

func withTransports(listener, upstream string) string {
	return fmt.Sprintf("listener \"in\" {\n%s\n}\nupstream \"out\" {\naddresses = [\"broker\"]\n%s\n}\n", listener, upstream)
}

func TestMistakesInTLSSettingsAreNamed(t *testing.T) {
	ca := mqtttest.NewAuthority(t)
	own := ca.Issue(t, "sluice", time.Hour)
	list := func(by *mqtttest.Cert) string {
		return fmt.Sprintf("crl_file = %q\n", mqtttest.WriteFile(t, "crl.pem", "%s", by.Revoke(t, time.Hour)))
	}
	mutual := fmt.Sprintf("client_ca_file = %q\n", ca.File)
	for text, want := range map[string]string{
		withTransports("username_from_cert = true", ""):                      "Missing client_ca_file",
		withTransports("username_from_cert = true\n"+own.Block(""), ""):      "Missing client_ca_file",
		withTransports(own.Block(list(ca)), ""):                              "Missing client_ca_file",
		withTransports(own.Block(mutual+list(mqtttest.NewAuthority(t))), ""): "not signed by any authority",
		withTransports(own.Block(mutual+`crl_file = "absent"`), ""):          "Invalid crl_file",
		withTransports(`websocket { forwarded_for = ["balancer"] }`, ""):     "Invalid forwarded_for",
		withTransports("", `tls { alpn = [""] }`):                            "alpn = []",
	} {
		cfg, found := load(t, text)
		if cfg != nil || !strings.Contains(fmt.Sprint(found), want) {
			t.Errorf("%s\ngot %v, want %q", text, found, want)
		}
	}
}

func TestOnlyAWebSocketWithoutAPathAlsoTakesTheRoot(t *testing.T) {
	for block, want := range map[string]bool{"websocket {}": true, `websocket { path = "/mqtt" }`: false} {
		cfg, found := load(t, withTransports(block, ""))
		if cfg == nil {
			t.Fatal(found)
		}
		if w := cfg.Listeners[0].WebSocket; w.Path != "/mqtt" || w.AlsoRoot != want {
			t.Errorf("%s: got %+v", block, w)
		}
	}
}
