package ban

import (
	"net/url"
	"strconv"
	"time"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
)

// encode writes a ban as a URL's query, which escapes a client's text. Times are Unix milliseconds.
func encode(b *Ban) string {
	milliseconds := func(t time.Time) []string { return []string{strconv.FormatInt(t.UnixMilli(), 10)} }
	return url.Values{
		"client_id": {b.ClientID}, "username": {b.Username}, "source": {b.Source}, "glob": {strconv.FormatBool(b.Glob)},
		"since": milliseconds(b.Since), "until": milliseconds(b.Until), "keep": milliseconds(b.keepUntil),
	}.Encode()
}

// decode reads what encode wrote, and checks it as an operator's order is checked.
func decode(value string) (b *Ban, ok bool) {
	fields, err := url.ParseQuery(value)
	if err != nil {
		return nil, false
	}
	target, err := NewTarget(adminapi.Selector{
		ClientID: fields.Get("client_id"), Username: fields.Get("username"), Source: fields.Get("source"), Glob: fields.Get("glob") == "true",
	})
	if err != nil {
		return nil, false
	}
	b = &Ban{Target: target}
	for name, to := range map[string]*time.Time{"since": &b.Since, "until": &b.Until, "keep": &b.keepUntil} {
		milliseconds, err := strconv.ParseInt(fields.Get(name), 10, 64)
		if err != nil {
			return nil, false
		}
		*to = time.UnixMilli(milliseconds)
	}
	return b, true
}
