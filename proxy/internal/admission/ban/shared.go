package ban

import (
	"context"
	"crypto/rand"
	_ "embed"
	"errors"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/redis/go-redis/v9"
)

const (
	syncPause = 500 * time.Millisecond
	callTime  = time.Second
	// revisionField is the one field of the hash that is not a ban.
	revisionField = "revision"
)

//go:embed write.lua
var writeSource string

// Shared keeps a List in step with a hash in Redis. Each replica holds every order, and writes back those that Redis lacks.
// So bans work while Redis is away, spread when it is back, and outlive a Redis that has lost its data.
type Shared struct {
	list    *List
	redis   redis.Cmdable
	script  *redis.Script
	key     string
	log     hclog.Logger
	enforce func([]*Ban)

	revision string // at which the list and the hash last agreed
	unsent   bool   // the list may have orders that the hash has not
	warned   bool   // of the present failure
}

// NewShared returns a list's link to Redis. enforce is called with the bans that arrive from other replicas.
func NewShared(list *List, client redis.Cmdable, prefix string, log hclog.Logger, enforce func([]*Ban)) *Shared {
	return &Shared{list: list, redis: client, script: redis.NewScript(writeSource), key: prefix + ":v1:bans", log: log, enforce: enforce}
}

// Run calls Sync regularly and after each order, until ctx ends.
func (s *Shared) Run(ctx context.Context) {
	regular := time.NewTicker(syncPause)
	defer regular.Stop()
	for {
		select {
		case <-regular.C:
		case <-s.list.changed:
			s.unsent = true
		case <-ctx.Done():
			return
		}
		s.Sync(ctx)
	}
}

// Sync exchanges orders with Redis once. It must not be called while Run is running.
func (s *Shared) Sync(ctx context.Context) {
	select {
	case <-s.list.changed:
		s.unsent = true
	default:
	}
	err := s.exchange(ctx)
	if err == nil {
		s.warned = false
		return
	}
	// The cluster reports an outage as such. It is news here only if an order is held up, or if Redis refuses these commands.
	var reply redis.Error
	matters := s.unsent || errors.As(err, &reply)
	if matters && !s.warned && ctx.Err() == nil {
		s.warned = true
		s.log.Warn("bans cannot be shared through Redis: they hold on this replica, and spread once they can", "error", err.Error())
	}
}

func (s *Shared) exchange(ctx context.Context) error {
	reading, cancel := context.WithTimeout(ctx, callTime)
	defer cancel()
	revision, err := s.redis.HGet(reading, s.key, revisionField).Result()
	if err != nil && !errors.Is(err, redis.Nil) {
		return err
	}
	if revision == s.revision && !s.unsent {
		return nil
	}
	stored, err := s.redis.HGetAll(reading, s.key).Result()
	if err != nil {
		return err
	}
	revision = stored[revisionField]
	delete(stored, revisionField)

	changes, lifetime := differences(stored, s.takeIn(stored))
	if len(changes) == 0 {
		s.revision = revision
		s.unsent = false
		return nil
	}
	// Another replica may write meanwhile, so the next round reads again.
	s.unsent = true
	writing, cancel := context.WithTimeout(ctx, callTime)
	defer cancel()
	return s.script.Run(writing, s.redis, []string{s.key}, append([]any{rand.Text(), lifetime.Milliseconds()}, changes...)...).Err()
}

// takeIn merges what Redis has into the list, and returns all of the list's records.
func (s *Shared) takeIn(stored map[string]string) map[string]*Ban {
	var others []*Ban
	for _, value := range stored {
		if b, ok := decode(value); ok {
			others = append(others, b)
		}
	}
	added, all := s.list.merge(time.Now(), others)
	for _, b := range added {
		s.log.Warn("ban from another replica", "target", b.String(), "until", b.Until.UTC().Format(time.RFC3339))
	}
	if len(added) > 0 {
		s.enforce(added)
	}
	return all
}

// differences returns the script's arguments that make the hash equal to the records, and for how long it is then needed.
func differences(stored map[string]string, records map[string]*Ban) (changes []any, lifetime time.Duration) {
	lifetime = time.Second
	for key, b := range records {
		lifetime = max(lifetime, time.Until(b.keepUntil)+time.Second)
		if there, _ := decode(stored[key]); b.replaces(there) {
			changes = append(changes, key, stored[key], encode(b))
		}
	}
	for key, value := range stored {
		if records[key] == nil {
			changes = append(changes, key, value, "")
		}
	}
	return changes, lifetime
}
