package ledger

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	loadTime   = 250 * time.Millisecond
	writeTime  = time.Second
	retryPause = 500 * time.Millisecond
	clockPause = 10 * time.Second
	batchSize  = 256

	// A record is written whole. So that a run of SUBSCRIBEs does not cost by the square of its length, a change
	// to a connected client's record waits for the next ones, in proportion to its size, unless it is small.
	smallRecord   = 32 // filters
	waitPerFilter = 100 * time.Microsecond
)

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

// Load implements Ledger. Of the record in Redis and one that is queued here, it returns the newer connection's.
func (s *Shared) Load(ctx context.Context, whose Key) (Record, bool) {
	ctx, cancel := context.WithTimeout(ctx, loadTime)
	defer cancel()
	k := keyOf(whose)
	s.mu.Lock()
	newest, known := s.unwritten.Peek(k)
	queued := s.unwritten.clients[k.clientKey].marks
	s.mu.Unlock()

	inRedis, m, err := s.read(ctx, k)
	if err != nil {
		newest.End = time.Time{} // another replica may have resumed it since
		newest.InDoubt = true
		return newest.Record, known
	}
	if inRedis.ticket > newest.ticket {
		newest = inRedis
		known = true
	}
	if !known {
		return Record{}, false
	}
	m.displaced = max(m.displaced, queued.displaced)
	m.persisted = max(m.persisted, queued.persisted)
	return m.judge(newest.ticket, newest.Record), true
}

// Open implements Ledger.
func (s *Shared) Open(whose Key, r Record) uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ticket = max(s.ticket+1, uint64(s.onRedisClock(time.Now()).UnixMicro()))
	s.unwritten.put(keyOf(whose), entry{Record: r, ticket: s.ticket})
	s.signalWork()
	return s.ticket
}

// Update implements Ledger.
func (s *Shared) Update(whose Key, ticket uint64, r Record) {
	s.mu.Lock()
	defer s.mu.Unlock()
	k := keyOf(whose)
	e := entry{Record: r, ticket: ticket}
	queued, isQueued := s.unwritten.Peek(k)
	switch {
	case !mayWait(&r):
		s.signalWork()
	case isQueued:
		e.due = queued.due // Run knows of that time already
	default:
		e.due = dueAfterWait(&r)
		s.signalWork()
	}
	s.unwritten.put(k, e)
}

func mayWait(r *Record) bool { return r.Connected && len(r.Subscriptions) > smallRecord }

func dueAfterWait(r *Record) time.Time {
	return time.Now().Add(time.Duration(len(r.Subscriptions)) * waitPerFilter)
}

// signalWork has Run look at the queue.
func (s *Shared) signalWork() {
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
	var again <-chan time.Time
	dirty := s.dirty
	for {
		select {
		case <-ctx.Done():
			_ = s.flush(context.WithoutCancel(ctx)) // there is no later try
			return
		case <-clock.C:
			s.readClock(ctx)
			clock.Reset(clockPause)
		case <-dirty:
		case <-again:
		}
		next, err := s.flushDue(context.WithoutCancel(ctx), time.Now())
		dirty = s.dirty
		again = nil
		switch {
		case err != nil:
			dirty = nil // new records wait for the retry too
			again = time.After(retryPause)
		case !next.IsZero():
			again = time.After(time.Until(next))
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

// flush writes all that is queued.
func (s *Shared) flush(ctx context.Context) error {
	s.mu.Lock()
	keys := s.unwritten.Keys()
	s.mu.Unlock()
	return s.writeAll(ctx, keys)
}

// flushDue writes what is due, and returns when the first of the rest is, or zero.
func (s *Shared) flushDue(ctx context.Context, now time.Time) (next time.Time, err error) {
	var due []key
	s.mu.Lock()
	for _, k := range s.unwritten.Keys() {
		e, _ := s.unwritten.Peek(k)
		switch {
		case !e.due.After(now):
			due = append(due, k)
		case next.IsZero() || e.due.Before(next):
			next = e.due
		}
	}
	s.mu.Unlock()
	return next, s.writeAll(ctx, due)
}

func (s *Shared) writeAll(ctx context.Context, keys []key) error {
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
	batch := make([]write, 0, len(keys))
	s.mu.Lock()
	for _, k := range keys {
		if e, ok := s.unwritten.Peek(k); ok {
			batch = append(batch, write{k, e, s.unwritten.clients[k.clientKey].marks})
		}
	}
	s.mu.Unlock()
	if err := s.write(ctx, batch); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, w := range batch {
		s.dequeue(w)
	}
	return nil
}

// dequeue takes what has been written out of the queue. A record that has changed meanwhile stays,
// and starts a new wait if it is one that waits.
func (s *Shared) dequeue(w write) {
	e, ok := s.unwritten.Peek(w.key)
	switch {
	case !ok:
	case e.serial == w.entry.serial:
		s.unwritten.Remove(w.key)
	default:
		if e.ticket == w.entry.ticket && mayWait(&e.Record) {
			e.due = dueAfterWait(&e.Record)
			s.unwritten.put(w.key, e)
		}
		s.signalWork()
	}
}
