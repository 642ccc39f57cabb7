package admin

import (
	"bytes"
	"crypto/sha256"
	"embed"
	"encoding/base64"
	"fmt"
	"html/template"
	"net/http"
	"reflect"
	"strings"
	"time"

	"github.com/mqtt-sluice/sluice/internal/figure"
	"github.com/mqtt-sluice/sluice/internal/plaintext"
	"github.com/mqtt-sluice/sluice/proxy/internal/admin/subscribers"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

var (
	//go:embed web/*.html
	templateFiles embed.FS
	//go:embed web/page.css
	styleSheet string
	//go:embed web/page.js
	script string
)

// contentPolicy lets a page use its own style sheet and script, which are inline, and fetch itself again.
var contentPolicy = fmt.Sprintf("default-src 'none'; style-src %s; script-src %s; connect-src 'self'; img-src data:; "+
	"form-action 'self'; base-uri 'none'; frame-ancestors 'none'", hashSource(styleSheet), hashSource(script))

func hashSource(text string) string {
	hash := sha256.Sum256([]byte(text))
	return "'sha256-" + base64.StdEncoding.EncodeToString(hash[:]) + "'"
}

var templates = template.Must(template.New("").Funcs(template.FuncMap{
	"styleSheet": func() template.CSS { return template.CSS(styleSheet) },
	"script":     func() template.JS { return template.JS(script) },
	"text":       plaintext.Escape,
	"clip":       plaintext.Clip,
	"isGroup":    func(lag string) bool { return strings.HasPrefix(lag, "$share/") },
	"hasLoss":    subscribers.HasRecentLoss,
	"few":        func(texts []string) part[string] { return firstOf(texts) },
	"number":     func(n any) string { return figure.Number(asFloat(n)) },
	"count":      func(n any, thing string) string { return figure.Count(asFloat(n), thing) },
	"bytes":      func(n any) string { return figure.Bytes(asFloat(n)) },
	"amount":     figure.ForSetting,
	"seconds":    figure.Seconds,
	"since":      func(t time.Time) string { return wholeSeconds(time.Since(t)) },
	"until":      func(t time.Time) string { return wholeSeconds(time.Until(t)) },
	"clock":      func(t time.Time) string { return t.UTC().Format("2006-01-02 15:04:05 UTC") },
	"meaning":    func(l limit.Limit) string { return meanings[l] },
	"toClient":   func(c *stats.Connection) stats.ConnectionFlow { return c.Flows[turn.Client] },
	"toBroker":   func(c *stats.Connection) stats.ConnectionFlow { return c.Flows[turn.Broker] },
}).ParseFS(templateFiles, "web/*.html"))

// asFloat lets a template pass a number of any type.
func asFloat(n any) float64 { return reflect.ValueOf(n).Convert(reflect.TypeFor[float64]()).Float() }

func wholeSeconds(d time.Duration) string {
	return figure.Seconds(max(d.Round(time.Second), time.Second).Seconds())
}

// frame is what every page shows around its content.
type frame struct {
	Title   string
	Search  string // the text in the search box
	Release string
	UpSince time.Time
}

func newFrame(status *stats.Status, title string) frame {
	return frame{Title: title, Release: status.Version, UpSince: status.Started}
}

func render(w http.ResponseWriter, name string, page any) {
	var html bytes.Buffer
	err := templates.ExecuteTemplate(&html, name, page)
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", contentPolicy)
	w.Header().Set("Referrer-Policy", "no-referrer")
	_, _ = html.WriteTo(w) // the reader has gone
}
