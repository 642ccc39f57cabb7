package session_test

import (
	"bytes"
	"testing"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

func TestACertifiedUsernameReplacesEveryClaim(t *testing.T) {
	connect := func(v codec.Version, username, password string) []byte {
		c := codec.Connect{
			Version: v, CleanStart: true, ClientID: []byte("id"),
			HasUsername: username != "", Username: []byte(username), HasPassword: password != "", Password: []byte(password),
		}
		return c.Append(nil)
	}
	expect := func(what string, sent, want []byte) {
		t.Helper()
		r := newSite(plainConfig(config.ProtocolAuto)).newRig()
		r.certified = "pump-7"
		var got []byte
		r.output = func(to turn.Side, packet []byte) {
			if to == broker {
				got = append(got, packet...)
			}
		}
		r.receive(client, sent)
		r.dial(nil)
		if !bytes.Equal(got, want) {
			t.Errorf("%s: got %q, want %q", what, got, want)
		}
	}
	for _, v := range []codec.Version{codec.V31, codec.V311, codec.V5} {
		expect("no claim", connect(v, "", ""), connect(v, "pump-7", ""))
		expect("another name", connect(v, "admin", "secret"), connect(v, "pump-7", "secret"))
		expect("a password alone", connect(v, "", "secret"), connect(v, "pump-7", "secret"))
		expect("the same name", connect(v, "pump-7", ""), connect(v, "pump-7", ""))
	}
	for _, claim := range []string{"", "admin", "pump-7"} {
		const trailing = "\x00\x05admin"
		sloppy := append(connect(codec.V311, claim, ""), trailing...)
		sloppy[1] += byte(len(trailing))
		expect("trailing bytes", sloppy, connect(codec.V311, "pump-7", ""))
	}
}
