package ledger

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/mqtt-sluice/sluice/proxy/internal/bridge"
)

const (
	loadTime   = 250 * time.Millisecond
	writeTime  = time.Second
	retryPause = 500 * time.Millisecond
	clockPause = 10 * time.Second
	batchSize  = 256

	// A record outlives its session, as it alone says that the broker's copy is to be wiped.
	keptAfterEnd = 30 * 24 * time.Hour
	keptAtMost   = 365 * 24 * time.Hour
	// A blank record is kept only so that its ticket blocks a late write by an earlier connection.
	keptIfBlank = time.Hour
)

// writeScript stores a record unless a connection that was accepted later has stored its own.
const writeScript = `
if tonumber(redis.call('HGET', KEYS[1], 'ticket') or 0) <= tonumber(ARGV[1]) then
  redis.call('HSET', KEYS[1], 'ticket', ARGV[1], 'record', ARGV[2])
  redis.call('PEXPIRE', KEYS[1], ARGV[3])
end
return 0`

// stored is version 1 of a record in Redis, as docs/cluster.md describes it.
type stored struct {
	End           int64                 `json:"end,omitempty"` // Unix milliseconds on Redis's clock
	Interval      uint32                `json:"interval"`
	Subscriptions []bridge.Subscription `json:"subscriptions,omitempty"`
}

// Shared is a Ledger in Redis. Writes are queued, and stay queued while Redis is unreachable.
// A ticket is the moment of acceptance on Redis's clock, which orders connections across replicas.
type Shared struct {
	redis  redis.Cmdable
	prefix string
	skew   atomic.Int64 // a time.Duration: Redis's clock less ours
	dirty  chan struct{}

	mu        sync.Mutex
	unwritten *table
	ticket    uint64
}

// NewShared returns a ledger whose keys start with prefix. Nothing is written until Run.
func NewShared(client redis.Cmdable, prefix string) *Shared {
	return &Shared{redis: client, prefix: prefix, dirty: make(chan struct{}, 1), unwritten: newTable()}
}

func (s *Shared) name(k key) string {
	return fmt.Sprintf("%s:v1:session:%s:%x", s.prefix, k.upstream, k.client)
}

// Load implements Ledger. Of the record in Redis and one that is queued here, it returns the newer connection's.
func (s *Shared) Load(ctx context.Context, whose Key) (Record, bool) {
	ctx, cancel := context.WithTimeout(ctx, loadTime)
	defer cancel()
	k := keyOf(whose)
	s.mu.Lock()
	own, known := s.unwritten.Peek(k)
	s.mu.Unlock()

	var fields struct {
		Ticket uint64 `redis:"ticket"`
		Record []byte `redis:"record"`
	}
	if err := s.redis.HGetAll(ctx, s.name(k)).Scan(&fields); err != nil {
		own.End = time.Time{} // another replica may have resumed it since
		return own.Record, known
	}
	if own.ticket >= fields.Ticket {
		return own.Record, known
	}
	var st stored
	if err := json.Unmarshal(fields.Record, &st); err != nil {
		return own.Record, false
	}
	r := Record{Interval: st.Interval, Subscriptions: st.Subscriptions}
	if st.End != 0 {
		r.End = time.UnixMilli(st.End).Add(-time.Duration(s.skew.Load()))
	}
	return r, true
}

// Open implements Ledger.
func (s *Shared) Open(whose Key, r Record) uint64 {
	s.mu.Lock()
	s.ticket = max(s.ticket+1, uint64(s.onRedisClock(time.Now()).UnixMicro()))
	ticket := s.ticket
	s.mu.Unlock()
	s.Update(whose, ticket, r)
	return ticket
}

// Update implements Ledger.
func (s *Shared) Update(whose Key, ticket uint64, r Record) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unwritten.put(keyOf(whose), ticket, r)
	select {
	case s.dirty <- struct{}{}:
	default:
	}
}

func (s *Shared) onRedisClock(t time.Time) time.Time { return t.Add(time.Duration(s.skew.Load())) }

// Run writes records until ctx ends, and then tries once more.
func (s *Shared) Run(ctx context.Context) {
	clock := time.NewTimer(0)
	defer clock.Stop()
	var retry <-chan time.Time
	dirty := s.dirty
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case <-clock.C:
			s.readClock(ctx)
			clock.Reset(clockPause)
		case <-dirty:
		case <-retry:
		}
		if err := s.flush(context.WithoutCancel(ctx)); err != nil {
			dirty = nil // new records wait for the retry too
			retry = time.After(retryPause)
		} else {
			dirty = s.dirty
			retry = nil
		}
	}
}

// readClock measures the skew, on the assumption that Redis reads its clock halfway through the call.
func (s *Shared) readClock(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, loadTime)
	defer cancel()
	for range 2 { // the first may include a dial
		began := time.Now()
		theirs, err := s.redis.Time(ctx).Result()
		if err == nil {
			s.skew.Store(int64(theirs.Sub(began) - time.Since(began)/2))
		}
	}
}

func (s *Shared) flush(ctx context.Context) error {
	s.mu.Lock()
	keys := s.unwritten.Keys()
	s.mu.Unlock()
	for batch := range slices.Chunk(keys, batchSize) {
		if err := s.writeBatch(ctx, batch); err != nil {
			return err
		}
	}
	return nil
}

// writeBatch leaves entries in the table until Redis has them, so that Load always finds them in one of the two.
func (s *Shared) writeBatch(ctx context.Context, keys []key) error {
	ctx, cancel := context.WithTimeout(ctx, writeTime)
	defer cancel()
	batch := map[key]entry{}
	s.mu.Lock()
	for _, k := range keys {
		if e, ok := s.unwritten.Peek(k); ok {
			batch[k] = e
		}
	}
	s.mu.Unlock()
	pipe := s.redis.Pipeline()
	for k, e := range batch {
		st := stored{Interval: e.Interval, Subscriptions: e.Subscriptions}
		if !e.End.IsZero() {
			st.End = s.onRedisClock(e.End).UnixMilli()
		}
		kept := keptIfBlank
		if !e.blank() {
			kept = min(time.Duration(e.Interval)*time.Second+keptAfterEnd, keptAtMost)
		}
		text, _ := json.Marshal(st) // numbers and strings cannot fail
		pipe.Eval(ctx, writeScript, []string{s.name(k)}, e.ticket, text, kept.Milliseconds())
	}
	if _, err := pipe.Exec(ctx); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for k, written := range batch {
		if e, ok := s.unwritten.Peek(k); ok && e.serial == written.serial {
			s.unwritten.Remove(k)
		}
	}
	return nil
}
