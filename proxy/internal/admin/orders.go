package admin

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"
	"unicode/utf8"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/proxy/internal/admission/ban"
)

const (
	// maxOrderSize has room for the longest identifier, with every byte escaped.
	maxOrderSize  = 512 << 10
	orderReadTime = 10 * time.Second
)

// order is a request to change something, read and checked.
type order struct {
	target   ban.Target
	duration *string // nil if "for" was left out
	by       string  // the operator's address
}

// command guards a route that changes something, and carries its order out.
//
// Only a bearer token will do. A page in the operator's browser can send requests from loopback, and the browser adds a
// password that it has been given for the status page. But it lets no page set this header without a consent that sluice never gives.
func (h *handlers) command(carryOut func(order) (adminapi.Outcome, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		setPrivateHeaders(w)
		token := h.source.Token()
		if token == "" {
			http.Error(w, "kicks and bans need a token, and the admin block sets none", http.StatusForbidden)
			return
		}
		if !isToken(bearerToken(r), token) {
			w.Header().Set("WWW-Authenticate", "Bearer")
			http.Error(w, "send the admin token as a bearer token; the commands take it from SLUICE_ADMIN_TOKEN or --config", http.StatusUnauthorized)
			return
		}
		o, err := readOrder(w, r)
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		outcome, err := carryOut(o)
		switch {
		case err == nil:
			sendJSON(w, outcome)
		case errors.Is(err, ban.ErrUnknown):
			http.Error(w, err.Error(), http.StatusNotFound)
		case errors.Is(err, ban.ErrFull):
			http.Error(w, err.Error(), http.StatusConflict)
		default:
			http.Error(w, err.Error(), http.StatusBadRequest)
		}
	}
}

func (h *handlers) kick(o order) (adminapi.Outcome, error) {
	if o.duration != nil {
		return adminapi.Outcome{}, errors.New(`a kick takes no "for": to keep a client out, ban it`)
	}
	return h.source.Kick(o.target, o.by), nil
}

func (h *handlers) ban(o order) (adminapi.Outcome, error) {
	if o.duration == nil {
		return adminapi.Outcome{}, errors.New(`say how long the ban lasts, as in "for": "1h"`)
	}
	duration, err := time.ParseDuration(*o.duration)
	if err != nil || duration <= 0 || duration > ban.MaxDuration {
		return adminapi.Outcome{}, fmt.Errorf(`"for" is a duration such as "90s" or "1h", above 0 and up to "%.0fh", not %.60q`,
			ban.MaxDuration.Hours(), *o.duration)
	}
	return h.source.Ban(o.target, duration, o.by)
}

// unban ignores "for", so that the order which set a ban also lifts it.
func (h *handlers) unban(o order) (adminapi.Outcome, error) { return h.source.Unban(o.target, o.by) }

// readOrder reads an adminapi.Order. It refuses a name that is empty or null, as leaving that out would select more clients than were meant.
func readOrder(w http.ResponseWriter, r *http.Request) (order, error) {
	fields, err := readObject(w, r)
	if err != nil {
		return order{}, err
	}
	o := order{by: r.RemoteAddr}
	var selector adminapi.Selector
	for name, value := range fields {
		switch name {
		case "client_id":
			err = readText(name, value, &selector.ClientID)
		case "username":
			err = readText(name, value, &selector.Username)
		case "source":
			err = readText(name, value, &selector.Source)
		case "for":
			o.duration = new(string)
			err = readText(name, value, o.duration)
		case "glob":
			var isBool bool
			selector.Glob, isBool = value.(bool)
			if !isBool {
				err = errors.New(`"glob" is true or false`)
			}
		default:
			err = fmt.Errorf("%.60q is not known. The fields are client_id, username, source, glob and for", name)
		}
		if err != nil {
			return order{}, err
		}
	}
	o.target, err = ban.NewTarget(selector)
	return o, err
}

func readText(name string, value any, to *string) error {
	*to, _ = value.(string)
	if *to == "" {
		return fmt.Errorf("%q takes a string that is not empty", name)
	}
	return nil
}

func readObject(w http.ResponseWriter, r *http.Request) (fields map[string]any, err error) {
	_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(orderReadTime)) // a writer that has no deadlines has no socket
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxOrderSize))
	if err != nil {
		return nil, fmt.Errorf("cannot read the body: %w", err)
	}
	const expected = `the body is one JSON object in UTF-8, such as {"client_id": "pump-7"}`
	// The decoder would replace invalid UTF-8, and the order would then be for another name.
	if !bytes.HasPrefix(bytes.TrimSpace(body), []byte("{")) || !utf8.Valid(body) {
		return nil, errors.New(expected)
	}
	err = json.Unmarshal(body, &fields)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", expected, err)
	}
	return fields, nil
}
