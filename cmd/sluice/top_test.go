package main

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/gdamore/tcell/v2"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

func TestKeysChangeWhatTopLoadsEvenWhileALoadHangs(t *testing.T) {
	screen := tcell.NewSimulationScreen("")
	mqtttest.Check(t, screen.Init())
	defer screen.Fini()
	asked := make(chan topView)
	done := make(chan struct{})
	go func() {
		defer close(done)
		runTopScreen(t.Context(), screen, topView{}, func(ctx context.Context, v topView) string {
			asked <- v
			<-ctx.Done()
			return ""
		})
	}()
	<-asked
	for _, step := range []string{"t topic/", "b topic/bytes", "N client_id/connects", "s source/connects", "t topic/"} {
		screen.InjectKey(tcell.KeyRune, rune(step[0]), tcell.ModNone)
		v := <-asked
		if got := fmt.Sprintf("%c %s/%s", step[0], v.by, v.rank); got != step {
			t.Errorf("got %q, want %q", got, step)
		}
	}
	screen.InjectKey(tcell.KeyRune, 'q', tcell.ModNone)
	<-done
}

func TestAClientsTextStaysTextInEveryTable(t *testing.T) {
	const text = "a\x1b[2J\t\n\u009b\u202e"
	var out strings.Builder
	rows := []adminapi.TopRow{{Name: text, Sender: text}}
	mqtttest.Check(t, printTops(&out, []adminapi.Top{{Rows: rows, Prefixes: rows}}))
	mqtttest.Check(t, printCloses(&out, adminapi.Closes{
		Closes: []adminapi.Close{{ClientID: text, Username: text}}, Flapping: []adminapi.Flapping{{ClientID: text}},
	}))
	mqtttest.Check(t, printBans(&out, []adminapi.Ban{{Selector: adminapi.Selector{ClientID: text, Username: text}}}))
	out.WriteString(describeTraceLine(adminapi.TraceLine{ClientID: text, Topic: text}))
	escaped := strings.Count(out.String(), `a\x1b[2J\t\n\u009b\u202e`)
	mqtttest.Check(t, printIndented(&out, rows))
	if escaped != 11 || strings.ContainsAny(out.String(), "\x1b\t\u009b\u202e") {
		t.Errorf("got %q", &out)
	}
}
