package overview

import (
	"context"
	"errors"
	"slices"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/base/pace"
	"nlda/internal/core/handle"
	"nlda/internal/core/mover"
	"nlda/internal/ops/health"
	"nlda/internal/store"
	"nlda/internal/stripes/metrics"
)

// A daemon that fails to free silent groups pauses for twice as long each time, up to longestPause. The fault may be in its own
// network, and then it would only disturb groups that answer everyone else.
const longestPause = time.Hour

// groupKeeper is the state of KeepGroups.
type groupKeeper struct {
	mover *mover.Mover
	// silent is what the last round saw.
	silent  []store.SilentGroup
	pause   time.Duration
	retryAt time.Time
}

// KeepGroups looks after the placement groups of an archive on Ceph, until ctx ends. One daemon calls them all once in each
// sweep_every. A daemon whose cephx user may do so frees those that stay silent.
func KeepGroups(ctx context.Context, m *mover.Mover) {
	ctx = metrics.Untimed(ctx)
	for k := (groupKeeper{mover: m}); ctx.Err() == nil; {
		a, leave := m.Enter(ctx)
		term := a.Config().Serve.Lease.Duration
		if a.Cluster() != nil {
			k.round(ctx, a, term)
		}
		leave()
		_ = pace.Sleep(ctx, term/4) // it fails only if ctx has ended
	}
}

// round ignores errors of the stores, which the daemon's other loops report.
func (k *groupKeeper) round(ctx context.Context, a *handle.Handle, term time.Duration) {
	daemons := a.Catalog().Daemons()
	_, _ = daemons.RunIfDue(ctx, "groups", a.Config().Serve.SweepEvery.Duration, term, func() error { return a.Cluster().CheckGroups(ctx) })
	disks, err := a.Stripes().Disks(ctx)
	if err != nil {
		return
	}
	before := map[store.SilentGroup]bool{}
	for _, g := range k.silent {
		before[g] = true
	}
	k.silent = disks.Groups().Silent()
	if len(k.silent) == 0 {
		k.pause, k.retryAt = 0, time.Time{}
	}
	// A group that has only just moved may be silent for a moment.
	if !slices.ContainsFunc(k.silent, func(g store.SilentGroup) bool { return before[g] }) || time.Now().Before(k.retryAt) {
		return
	}
	_, _ = daemons.RunIfDue(ctx, "repeer", term/4, term, func() error {
		err := k.free(ctx, a)
		if err != nil {
			k.pause = min(max(2*k.pause, term), longestPause)
			k.retryAt = time.Now().Add(k.pause)
		}
		return err
	})
}

func (k *groupKeeper) free(ctx context.Context, a *handle.Handle) error {
	admin, err := health.Admin(ctx, a, health.Credentials{})
	if err != nil {
		return err
	}
	defer admin.Close()
	freed, err := health.FreeSilent(ctx, admin)
	log := k.mover.Log()
	if len(freed) > 0 {
		log.Info("silent placement groups were freed", "groups", len(freed), "first", freed[0].Group, "disk", freed[0].Disk)
	}
	if errors.Is(err, fault.Denied) {
		log.Warn("placement groups are silent, and this daemon may not free them: run `fta admin repeer`, or give it mon 'allow command \"osd pg-temp\"'",
			"groups", len(k.silent), "first", k.silent[0].Group, "disk", k.silent[0].Disk)
	} else if err != nil && ctx.Err() == nil {
		log.Error("silent placement groups could not be freed", "error", err)
	}
	return err
}
