package proxy

import "github.com/mqtt-sluice/sluice/internal/adminapi"

func (v adminView) Top(q adminapi.TopQuery) adminapi.Top { return adminapi.Top{By: q.By, Rank: q.Rank} }

func (v adminView) Closes(q adminapi.ClosesQuery) adminapi.Closes {
	return adminapi.Closes{Offset: q.Offset}
}

func (v adminView) Flapping() []adminapi.Flapping { return nil }

func (v adminView) Bans() []adminapi.Ban { return nil }

func (v adminView) WatchTotals() adminapi.WatchTotals { return adminapi.WatchTotals{} }
