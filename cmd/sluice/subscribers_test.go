package main

import (
	"strings"
	"testing"
	"text/tabwriter"
	"unicode/utf8"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
)

func TestTheTableOfSubscribersFitsTheScreenAndKeepsTextAsText(t *testing.T) {
	long := strings.Repeat("é", 90) + "-17"
	var out strings.Builder
	table := tabwriter.NewWriter(&out, 0, 0, columnGap, ' ', 0)
	printSubscribers(table, "SUBSCRIBER", []adminapi.Subscriber{
		{ClientID: long, Filters: []string{long, "b", "c"}, Lag: 1_000_000, LagSeconds: 4000, Delivered: 12_345_678_901, Missed: 999_999_999},
		{ClientID: "a\x1b\tb", Filters: []string{"\u202e\n"}, Members: make([]string, 120), Backpressure: "protected"},
	})
	_ = table.Flush()
	for line := range strings.SplitSeq(out.String(), "\n") {
		if utf8.RuneCountInString(line) > screenWidth {
			t.Errorf("too wide: %s", line)
		}
	}
	for _, want := range []string{"é-17  away", "12,345,678,901", " +2\n", `a\x1b\tb`, `\u202e\n`, "120 members"} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("no %q in\n%s", want, &out)
		}
	}
}
