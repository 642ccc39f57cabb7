package ledger

import (
	"context"
	_ "embed"
	"encoding/json"
	"fmt"
	"math"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/session/bridge"
)

// A record is stored twice, as docs/cluster.md describes. The username's hash is the one that counts. The client
// identifier's hash has the marks, and a copy of the latest record for releases that know no usernames. Those
// write only there, and leave its field "copied" behind its ticket, which is how their records are recognised.

const (
	// A record outlives its session, as it alone says that the broker's copy is to be wiped.
	keptAfterEnd = 30 * 24 * time.Hour
	keptAtMost   = 365 * 24 * time.Hour
	// A blank record is kept only so that its ticket blocks a late write by an earlier connection.
	keptIfBlank = time.Hour
)

//go:embed write.lua
var writeScript string

// stored is version 1 of a record in Redis.
type stored struct {
	End           int64                 `json:"end,omitempty"` // Unix milliseconds on Redis's clock
	Interval      uint32                `json:"interval"`
	Subscriptions []bridge.Subscription `json:"subscriptions,omitempty"`
}

func (st *stored) lifetime() time.Duration {
	if st.End == 0 && len(st.Subscriptions) == 0 { // it says no more than its absence would
		return keptIfBlank
	}
	return min(time.Duration(st.Interval)*time.Second+keptAfterEnd, keptAtMost)
}

// hash is the fields of either hash. A username's has only the first two.
type hash struct {
	Ticket    uint64 `redis:"ticket"`
	Record    []byte `redis:"record"`
	Copied    uint64 `redis:"copied"`
	Displaced uint64 `redis:"displaced"`
	Persisted uint64 `redis:"persisted"`
}

func (s *Shared) clientName(k key) string {
	return fmt.Sprintf("%s:v1:session:%s:%x", s.prefix, k.upstream, k.client)
}

func (s *Shared) userName(k key) string {
	return fmt.Sprintf("%s:v1:user-session:%s:%x:%x", s.prefix, k.upstream, k.client, k.user)
}

// read returns what Redis has for a key. The entry's ticket is zero if it has no record.
func (s *Shared) read(ctx context.Context, k key) (entry, marks, error) {
	pipe := s.redis.Pipeline()
	userReply := pipe.HGetAll(ctx, s.userName(k))
	clientReply := pipe.HGetAll(ctx, s.clientName(k))
	if _, err := pipe.Exec(ctx); err != nil {
		return entry{}, marks{}, err
	}
	var user, client hash
	if err := userReply.Scan(&user); err != nil {
		return entry{}, marks{}, err
	}
	if err := clientReply.Scan(&client); err != nil {
		return entry{}, marks{}, err
	}
	m := marks{client.Displaced, client.Persisted}
	if user.Ticket != 0 && client.Ticket == 0 { // Redis has evicted the marks
		m = marks{math.MaxUint64, math.MaxUint64}
	}
	own, err := s.decode(&user)
	if err != nil {
		return entry{}, marks{}, err
	}
	if client.Ticket == client.Copied || client.Ticket <= user.Ticket {
		return own, m, nil
	}
	// The latest record names no username. It is most likely this client's, and opens whole. But if this username
	// has an earlier record, the later one may be another tenant's, so the session ends only once both say so.
	nameless, err := s.decode(&client)
	if own.ticket != 0 {
		nameless.End = laterEnd(nameless.End, own.End)
	}
	return nameless, m, err
}

// laterEnd returns the later of two ends, of which zero is never.
func laterEnd(a, b time.Time) time.Time {
	switch {
	case a.IsZero() || b.IsZero():
		return time.Time{}
	case a.After(b):
		return a
	}
	return b
}

func (s *Shared) decode(h *hash) (entry, error) {
	if h.Ticket == 0 {
		return entry{}, nil
	}
	var st stored
	if err := json.Unmarshal(h.Record, &st); err != nil {
		return entry{}, err
	}
	r := Record{Interval: st.Interval, Subscriptions: bridge.NewJournal(st.Subscriptions...)}
	if st.End != 0 {
		r.End = time.UnixMilli(st.End).Add(-time.Duration(s.skew.Load()))
	}
	return entry{Record: r, ticket: h.Ticket}, nil
}

// write is a record on its way to Redis.
type write struct {
	key   key
	entry entry
	marks marks
}

func (s *Shared) write(ctx context.Context, batch []write) error {
	pipe := s.redis.Pipeline()
	for _, w := range batch {
		st := stored{Interval: w.entry.Interval, Subscriptions: w.entry.Subscriptions.Current()}
		if !w.entry.End.IsZero() {
			st.End = s.onRedisClock(w.entry.End).UnixMilli()
		}
		text, _ := json.Marshal(st) // numbers and strings cannot fail
		names := []string{s.clientName(w.key), s.userName(w.key)}
		pipe.Eval(ctx, writeScript, names, w.entry.ticket, text, st.lifetime().Milliseconds(), w.marks.displaced, w.marks.persisted)
	}
	_, err := pipe.Exec(ctx)
	return err
}
