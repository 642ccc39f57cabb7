package admin

import (
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/internal/plaintext"
	"github.com/mqtt-sluice/sluice/internal/selector"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

// clientPage is all that is known of one identifier, whether or not it is connected.
type clientPage struct {
	frame
	ID          string
	Connections []*stats.Connection
	Closes      adminapi.Closes
	Flapping    part[adminapi.Flapping]
	Bans        part[adminapi.Ban]
	Commands    []command
}

type command struct{ Purpose, Line string }

func (p *pages) client(w http.ResponseWriter, r *http.Request) {
	// Links and closes have only the start of a long identifier.
	id := plaintext.Clip(r.URL.Query().Get("id"))
	status := p.source.Status()
	page := clientPage{frame: newFrame(&status, plaintext.Escape(id)+" · sluice"), ID: id, Commands: commandsFor(id, r.Host)}

	found := leaders{size: shortRows, compare: func(a, b *stats.Connection) int { return b.Since.Compare(a.Since) }}
	all := p.snapshot.get()
	for i := range all {
		if plaintext.Clip(all[i].ClientID) == id {
			found.offer(&all[i])
		}
	}
	page.Connections = found.first

	page.Closes = p.source.Closes(adminapi.ClosesQuery{Filter: adminapi.Filter{ClientID: []string{id}}, Limit: pageRows})
	flapping := page.Closes.Flapping
	if strings.Contains(id, "*") { // the filter has taken it for a glob
		page.Closes.Closes = slices.DeleteFunc(page.Closes.Closes, func(c adminapi.Close) bool { return c.ClientID != id })
		page.Closes.Total = len(page.Closes.Closes)
		flapping = slices.DeleteFunc(flapping, func(f adminapi.Flapping) bool { return f.ClientID != id })
	}
	page.Flapping = firstOf(flapping)
	page.Bans = firstOf(bansOn(id, p.source.Bans()))
	render(w, "client", page)
}

// bansOn returns the bans that name an identifier.
func bansOn(id string, all []adminapi.Ban) (bans []adminapi.Ban) {
	for _, b := range all {
		fitsGlob := b.Glob && selector.Glob(b.ClientID, id)
		if b.ClientID != "" && (b.ClientID == id || fitsGlob) {
			bans = append(bans, b)
		}
	}
	return bans
}

// commandsFor returns what an operator may want to run for a client. host is where the browser reached the admin port.
func commandsFor(id, host string) []command {
	// A part of an identifier would name another client. A long one is clipped, and a shell ends an argument at a NUL.
	isPartial := strings.HasSuffix(id, "…") || strings.Contains(id, "\x00")
	if id == "" || isPartial {
		return nil
	}
	if _, _, err := net.SplitHostPort(host); err != nil {
		host += ":80"
	}
	flags := fmt.Sprintf("--admin %s --client-id=%s", shellQuote(host), shellQuote(id))
	return []command{
		{"Watch its packets", "sluice trace " + flags},
		{"Disconnect it", "sluice kick " + flags},
		{"Keep it out for an hour", "sluice ban " + flags + " --for 1h"},
	}
}

// shellQuote makes one word of any text, for bash, zsh and other shells that know $'...'. A text that needs more than
// single quotes is spelled in octal, with no quote or backslash of its own. So a shell that reads those in another
// way still finds only a word, and nothing invisible is pasted into a terminal.
func shellQuote(text string) string {
	isPlain := func(r rune) bool { return strings.ContainsRune(plainInShell, r) }
	isQuotable := func(r rune) bool { return r >= ' ' && r <= '~' && !strings.ContainsRune(`'\`, r) }
	all := func(is func(rune) bool) bool { return !strings.ContainsFunc(text, func(r rune) bool { return !is(r) }) }
	switch {
	case text != "" && all(isPlain):
		return text
	case all(isQuotable):
		return "'" + text + "'"
	}
	var spelled strings.Builder
	for _, b := range []byte(text) {
		if isPlain(rune(b)) {
			spelled.WriteByte(b)
		} else {
			fmt.Fprintf(&spelled, `\%03o`, b)
		}
	}
	return "$'" + spelled.String() + "'"
}

const plainInShell = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_.:/"
