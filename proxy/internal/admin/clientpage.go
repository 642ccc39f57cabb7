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
	"github.com/mqtt-sluice/sluice/proxy/internal/admin/quote"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

// clientPage is all that is known of one identifier, whether or not it is connected.
type clientPage struct {
	frame
	ID          string
	Connections []*stats.Connection
	Subscribers []subscriberCard
	Closes      adminapi.Closes
	Flapping    part[adminapi.Flapping]
	Bans        part[adminapi.Ban]
	Commands    []command
}

// IsInTrouble reports whether the page has a warning.
func (c clientPage) IsInTrouble() bool {
	return slices.ContainsFunc(c.Subscribers, func(card subscriberCard) bool { return len(card.Advice) > 0 })
}

type command struct{ Purpose, Line string }

func (p *pages) client(w http.ResponseWriter, r *http.Request) {
	// Links and closes have only the start of a long identifier.
	id := plaintext.Clip(r.URL.Query().Get("id"))
	status := p.source.Status()
	page := clientPage{frame: newFrame(&status, plaintext.Escape(id)+" · sluice"), ID: id, Commands: commandsFor(id, r.Host)}

	found := leaders[stats.Connection]{size: shortRows, compare: func(a, b *stats.Connection) int { return b.Since.Compare(a.Since) }}
	all := p.snapshot.get()
	for i := range all {
		if plaintext.Clip(all[i].ClientID) == id {
			found.offer(&all[i])
		}
	}
	page.Connections = found.first
	page.Subscribers = subscriberCards(id, p.source.Subscribers(), &status)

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
	flags := fmt.Sprintf("--admin %s --client-id=%s", quote.Shell(host), quote.Shell(id))
	return []command{
		{"Watch its packets", "sluice trace " + flags},
		{"Disconnect it", "sluice kick " + flags},
		{"Keep it out for an hour", "sluice ban " + flags + " --for 1h"},
	}
}
