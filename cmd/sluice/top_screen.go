package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"
	"unicode"

	"github.com/gdamore/tcell/v2"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
)

const (
	redrawPause = time.Second
	topKeys     = "Overview Topic Client User Source | All Messages Bytes coNnects Delivered | Quit"
)

var (
	tableKeys = map[rune]adminapi.By{
		'o': "", 't': adminapi.ByTopic, 'c': adminapi.ByClientID, 'u': adminapi.ByUsername, 's': adminapi.BySource,
	}
	rankKeys = map[rune]adminapi.Rank{
		'a': adminapi.RankAny, 'm': adminapi.RankMessages, 'b': adminapi.RankBytes, 'n': adminapi.RankConnects, 'd': adminapi.RankDelivered,
	}
)

// watchTop redraws the terminal until the user quits.
func watchTop(ctx context.Context, client adminClient, view topView) error {
	screen, err := tcell.NewScreen()
	if err == nil {
		err = screen.Init()
	}
	if err != nil {
		return fmt.Errorf("cannot draw in this terminal, so use --once: %w", err)
	}
	defer screen.Fini()
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGTERM, syscall.SIGHUP, os.Interrupt)
	defer stop()
	runTopScreen(ctx, screen, view, func(ctx context.Context, v topView) string {
		var text strings.Builder
		tops, err := v.fetch(ctx, client)
		if err == nil {
			err = printTops(&text, tops)
		}
		if err != nil {
			return err.Error()
		}
		return text.String()
	})
	return nil
}

// runTopScreen loads in the background, so that keys work while sluice does not answer.
func runTopScreen(ctx context.Context, screen tcell.Screen, view topView, load func(context.Context, topView) string) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	events := make(chan tcell.Event)
	go screen.ChannelEvents(events, ctx.Done())
	var (
		text   string
		loaded chan string // nil between loads
		due    = time.NewTimer(0)
	)
	defer due.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-due.C:
			loaded = make(chan string, 1)
			go func(v topView, to chan<- string) { to <- load(ctx, v) }(view, loaded)
		case text = <-loaded:
			loaded = nil
			due.Reset(redrawPause)
		case event := <-events:
			key, isKey := event.(*tcell.EventKey)
			switch {
			case event == nil, isKey && quits(key):
				return
			case isKey:
				view = view.afterKey(unicode.ToLower(key.Rune()))
				loaded = nil // what is on its way is for the view before
				due.Reset(0)
			default:
				screen.Sync()
			}
		}
		drawTop(screen, view, text)
	}
}

func quits(key *tcell.EventKey) bool {
	return key.Key() == tcell.KeyCtrlC || key.Key() == tcell.KeyEscape || unicode.ToLower(key.Rune()) == 'q'
}

// afterKey changes the table or the rank. If the two do not go together, the one that was not asked for gives way.
func (v topView) afterKey(key rune) topView {
	if by, found := tableKeys[key]; found {
		v.by = by
		if !v.by.Has(v.rank) {
			v.rank = adminapi.RankAny
		}
	}
	if rank, found := rankKeys[key]; found {
		v.rank = rank
		if !v.by.Has(v.rank) {
			v.by = adminapi.ByClientID
		}
	}
	return v
}

func drawTop(screen tcell.Screen, view topView, text string) {
	screen.Clear()
	width, height := screen.Size()
	screen.PutStrStyled(0, 0, "sluice top, ranked by "+cmp.Or(string(view.rank), "every column"), tcell.StyleDefault.Bold(true))
	afterGap := false
	for i, line := range strings.Split(text, "\n") {
		screen.PutStrStyled(0, i+1, line, tcell.StyleDefault.Bold(afterGap)) // a table's heading follows an empty line
		afterGap = line == ""
	}
	screen.PutStrStyled(0, height-1, fmt.Sprintf("%-*s", width, topKeys), tcell.StyleDefault.Reverse(true))
	screen.Show()
}
