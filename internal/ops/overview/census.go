package overview

import (
	"context"

	"nlda/internal/base/pace"
	"nlda/internal/core/mover"
	"nlda/internal/ops/health"
	"nlda/internal/stripes/metrics"
)

// KeepCensus checks once in each lease term that the census is right for the disks as they are. If not, it helps to take it again. It
// returns when ctx ends.
func KeepCensus(ctx context.Context, m *mover.Mover) {
	ctx = metrics.Untimed(ctx)
	for failing := false; ctx.Err() == nil; {
		a, leave := m.Enter(ctx)
		term, err := a.Config().Serve.Lease.Duration, health.RefreshCensus(ctx, a)
		leave()
		if err != nil && ctx.Err() == nil && !failing {
			m.Log().Warn("the stripes could not be looked at", "error", err)
		}
		failing = err != nil
		_ = pace.Sleep(ctx, term) // it fails only if ctx has ended
	}
}
