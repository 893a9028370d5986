package jobs

import (
	"maps"
	"time"

	"nlda/internal/catalog"
	"nlda/internal/catalog/daemonstore"
)

// silence times how long each daemon's lease has gone unrenewed, by this host's clock alone. The lease of a daemon whose clock was
// ahead when it died would otherwise hold its steps until that time has come.
type silence struct {
	last map[catalog.ID]renewal
}

// renewal is the end of a lease, and when that was first seen.
type renewal struct {
	until int64
	seen  time.Time
}

// dropSilent takes the daemons out of a list that have not renewed their leases for longer than limit.
func (s *silence) dropSilent(daemons map[catalog.ID]*daemonstore.Heartbeat, limit time.Duration) {
	now := map[catalog.ID]renewal{}
	for id, beat := range daemons {
		now[id] = s.last[id]
		if now[id].until != beat.Until {
			now[id] = renewal{beat.Until, time.Now()}
		}
	}
	s.last = now
	maps.DeleteFunc(daemons, func(id catalog.ID, _ *daemonstore.Heartbeat) bool { return time.Since(now[id].seen) > limit })
}
