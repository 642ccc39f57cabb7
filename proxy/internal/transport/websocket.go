package transport

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/gorilla/websocket"

	"github.com/mqtt-sluice/sluice/config"
)

const maxRequest = 16 << 10

// upgrade answers the one HTTP request that a WebSocket connection starts with.
func upgrade(c *Client, cfg *config.WebSocket) error {
	in := bufio.NewReaderSize(io.LimitReader(c.Conn, maxRequest), 1024)
	if err := awaitByte(in); err != nil {
		return err
	}
	if first, _ := in.Peek(1); first[0] == mqttConnect {
		return errors.New("it looks like plain MQTT, and this listener speaks WebSocket")
	}
	request, err := http.ReadRequest(in)
	if err != nil { // its text would quote the request, and that may hold a password
		return errors.New("WebSocket: no whole HTTP request")
	}
	c.Source = forwardedSource(c.Source, request.Header.Values("X-Forwarded-For"), cfg.ForwardedFor)
	w := &response{conn: c.Conn, in: in, header: http.Header{}}
	paths := []string{cfg.Path}
	if cfg.AlsoRoot {
		paths = append(paths, "/")
	}
	if !slices.Contains(paths, request.URL.Path) {
		http.NotFound(w, request)
		return fmt.Errorf("WebSocket: the path is not %s", strings.Join(paths, " or "))
	}
	upgrader := websocket.Upgrader{
		ReadBufferSize: 1024, WriteBufferSize: 4096, Subprotocols: []string{"mqtt", "mqttv3.1"},
		CheckOrigin: func(r *http.Request) bool { return originAllowed(cfg.Origins, r.Header.Get("Origin")) },
	}
	ws, err := upgrader.Upgrade(w, request, nil)
	if err != nil {
		return err
	}
	// The default handler answers a closing frame at once. CloseWrite does that, after the remaining output.
	ws.SetCloseHandler(func(int, string) error { return nil })
	c.Conn = &frames{Conn: c.Conn, ws: ws}
	return nil
}

// originAllowed reports whether a web page may connect. Only browsers send an origin, so a client without one may.
func originAllowed(patterns []string, origin string) bool {
	if origin == "" || len(patterns) == 0 {
		return true
	}
	origin = strings.ToLower(origin)
	return matchesOrigin(patterns, origin) || matchesOrigin(patterns, withoutPort(origin))
}

// matchesOrigin reports whether a pattern fits the whole origin, or what follows its scheme.
func matchesOrigin(patterns []string, origin string) bool {
	_, host, _ := strings.Cut(origin, "://")
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		literal := pattern == origin || pattern == host // in a glob, the brackets of an IPv6 address mean something else
		whole, _ := path.Match(pattern, origin)
		byHost, _ := path.Match(pattern, host)
		return literal || whole || byHost
	})
}

func withoutPort(origin string) string {
	parsed, err := url.Parse(origin)
	if err != nil {
		return origin
	}
	return strings.TrimSuffix(origin, ":"+parsed.Port())
}

// response is as much of an HTTP server as the upgrader needs: it can refuse, or hand over the connection.
type response struct {
	conn   net.Conn
	in     *bufio.Reader
	header http.Header
}

func (r *response) Header() http.Header { return r.header }

func (r *response) WriteHeader(code int) {
	var head strings.Builder
	fmt.Fprintf(&head, "HTTP/1.1 %d %s\r\nConnection: close\r\n", code, http.StatusText(code))
	_ = r.header.Write(&head)
	_, _ = io.WriteString(r.conn, head.String()+"\r\n") // the connection is being refused anyway
}

func (r *response) Write(b []byte) (int, error) { return r.conn.Write(b) }

func (r *response) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	return r.conn, bufio.NewReadWriter(r.in, bufio.NewWriterSize(r.conn, 16)), nil
}

// frames presents a WebSocket's binary messages as one stream of bytes, since a packet may span messages [MQTT-6.0.0-2].
type frames struct {
	net.Conn
	ws      *websocket.Conn
	message io.Reader
}

func (f *frames) Read(b []byte) (n int, err error) {
	for n == 0 && err == nil {
		if f.message == nil {
			err = f.nextMessage()
			continue
		}
		n, err = f.message.Read(b)
		if errors.Is(err, io.EOF) { // of this message only
			f.message = nil
			err = nil
		}
	}
	// A closing frame is an orderly end. Its error quotes the client, so it is not passed on.
	var closed *websocket.CloseError
	if errors.As(err, &closed) {
		err = io.EOF
	}
	return n, err
}

func (f *frames) nextMessage() error {
	kind, message, err := f.ws.NextReader()
	f.message = message
	if err == nil && kind != websocket.BinaryMessage {
		return errors.New("a WebSocket text frame") // [MQTT-6.0.0-1]
	}
	return err
}

func (f *frames) Write(b []byte) (int, error) {
	if err := f.ws.WriteMessage(websocket.BinaryMessage, b); err != nil {
		return 0, err
	}
	return len(b), nil
}

// CloseWrite sends the closing frame.
func (f *frames) CloseWrite() error {
	return f.ws.WriteControl(websocket.CloseMessage, websocket.FormatCloseMessage(websocket.CloseNormalClosure, ""), time.Now().Add(time.Second))
}

// NetConn returns the connection underneath.
func (f *frames) NetConn() net.Conn { return f.Conn }
