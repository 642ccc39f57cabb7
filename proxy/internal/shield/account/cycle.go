package account

import (
	"slices"
	"time"
)

// StandsStill reports whether the account has got nowhere for some time.
func (a *Account) StandsStill(now, duration time.Duration) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.activity != nil && now >= a.activity.patience.progressAt+duration
}

// AppendAwaited adds the accounts at which this one's connections wait, as far as they are new and the slice has room.
func (a *Account) AppendAwaited(found []*Account) []*Account {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.eachMember(func(m *Member) {
		at := m.WaitsAt.Load()
		if at != nil && len(found) < cap(found) && !slices.Contains(found, at) {
			found = append(found, at)
		}
	})
	return found
}
